# The scheduler and every worker write to a run's store, so the storage class must be a shared one.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: cpm-stores
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 20Gi
