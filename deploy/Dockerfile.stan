# The image with CmdStan and a compiler, for Stan programs. After the plain image:
#   docker build -f deploy/Dockerfile.stan -t cpm-dask-stan:0.3.0 .
FROM mambaorg/micromamba:2.0.5 AS stan
USER 0
# Its compiler is tied to this folder, so the folder is the same in the image.
RUN micromamba create --yes --prefix /opt/stan --channel conda-forge cmdstan=2.39.0
USER 57439

FROM cpm-dask:0.3.0
COPY --from=stan /opt/stan /opt/stan
ENV CMDSTAN=/opt/stan/bin/cmdstan \
    XDG_CACHE_HOME=/var/cache/cpm-dask
