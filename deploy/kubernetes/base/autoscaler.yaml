# A run asks for more workers for as long as they would be of use, and for none once it has ended.
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: cpm
  labels:
    app.kubernetes.io/component: cluster
spec:
  cluster: cpm
  minimum: 1
  maximum: 32
