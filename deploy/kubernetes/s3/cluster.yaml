# Each pod loses the volume and gains the Secret.
- {op: test, path: /spec/scheduler/spec/volumes/0/name, value: stores}
- {op: remove, path: /spec/scheduler/spec/volumes/0}
- {op: remove, path: /spec/scheduler/spec/containers/0/volumeMounts/0}
- op: add
  path: /spec/scheduler/spec/containers/0/envFrom
  value: [{secretRef: {name: cpm-s3}}]

- {op: test, path: /spec/worker/spec/volumes/0/name, value: stores}
- {op: remove, path: /spec/worker/spec/volumes/0}
- {op: remove, path: /spec/worker/spec/containers/0/volumeMounts/0}
- op: add
  path: /spec/worker/spec/containers/0/envFrom
  value: [{secretRef: {name: cpm-s3}}]
