# Each pod loses the volume and gains the Secret.
- {op: test, path: /spec/cluster/spec/scheduler/spec/volumes/0/name, value: stores}
- {op: remove, path: /spec/cluster/spec/scheduler/spec/volumes/0}
- {op: remove, path: /spec/cluster/spec/scheduler/spec/containers/0/volumeMounts/0}
- op: add
  path: /spec/cluster/spec/scheduler/spec/containers/0/envFrom
  value: [{secretRef: {name: cpm-s3}}]

- {op: test, path: /spec/cluster/spec/worker/spec/volumes/0/name, value: stores}
- {op: remove, path: /spec/cluster/spec/worker/spec/volumes/0}
- {op: remove, path: /spec/cluster/spec/worker/spec/containers/0/volumeMounts/0}
- op: add
  path: /spec/cluster/spec/worker/spec/containers/0/envFrom
  value: [{secretRef: {name: cpm-s3}}]

- {op: test, path: /spec/job/spec/volumes/0/name, value: stores}
- {op: remove, path: /spec/job/spec/volumes/0}
- {op: remove, path: /spec/job/spec/containers/0/volumeMounts/0}
- op: add
  path: /spec/job/spec/containers/0/envFrom
  value: [{secretRef: {name: cpm-s3}}]

# STORES now comes from the Secret.
- {op: test, path: /spec/job/spec/containers/0/env/0/name, value: STORES}
- {op: remove, path: /spec/job/spec/containers/0/env/0}
