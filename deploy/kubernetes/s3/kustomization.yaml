# Stores in a bucket, with no volume. The Secret cpm-s3 is yours to create: see docs/guides/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base

patches:
  - patch: |
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: cpm-stores}
  - target: {kind: NetworkPolicy}
    patch: |
      - op: add
        path: /spec/egress/-
        value:
          ports: [{protocol: TCP, port: 443}]
  - target: {kind: DaskCluster}
    path: cluster.yaml
  - target: {kind: DaskJob}
    path: job.yaml
