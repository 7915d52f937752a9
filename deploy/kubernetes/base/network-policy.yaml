# A Dask port runs code for whoever reaches it, and the operator sets up no TLS. This policy is
# therefore the only guard, and it needs a network plugin that enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cpm-dask
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: cpm-dask
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: cpm-dask
    # The operator asks the scheduler how many workers it wants, and retires them through it.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {protocol: TCP, port: 8786}
        - {protocol: TCP, port: 8787}
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: cpm-dask
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
