# As ../s3, for the service that endpoint.yaml names.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../s3
  - endpoint.yaml

patches:
  - target: {kind: DaskCluster}
    patch: |
      - op: add
        path: /spec/scheduler/spec/containers/0/envFrom/-
        value: {configMapRef: {name: cpm-s3-endpoint}}
      - op: add
        path: /spec/worker/spec/containers/0/envFrom/-
        value: {configMapRef: {name: cpm-s3-endpoint}}
  - target: {kind: DaskJob}
    patch: |
      - op: add
        path: /spec/cluster/spec/scheduler/spec/containers/0/envFrom/-
        value: {configMapRef: {name: cpm-s3-endpoint}}
      - op: add
        path: /spec/cluster/spec/worker/spec/containers/0/envFrom/-
        value: {configMapRef: {name: cpm-s3-endpoint}}
      - op: add
        path: /spec/job/spec/containers/0/envFrom/-
        value: {configMapRef: {name: cpm-s3-endpoint}}

replacements:
  - source:
      kind: ConfigMap
      name: cpm-s3-endpoint
      fieldPath: data.AWS_ENDPOINT_URL
      options: {delimiter: ":", index: 2}
    targets:
      - select: {kind: NetworkPolicy}
        fieldPaths: ["spec.egress.2.ports.0.port"]
