# Do not add namePrefix or nameSuffix: the Services and the autoscaler find a cluster by its name.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - volume.yaml
  - network-policy.yaml
  - cluster.yaml
  - autoscaler.yaml
  - job.yaml

# The operator hands these labels on to every pod, where the NetworkPolicy looks for them.
labels:
  - pairs:
      app.kubernetes.io/name: cpm-dask

# The job's own cluster has the pods of the standing one.
replacements:
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec.scheduler.spec]
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec.worker.spec]
