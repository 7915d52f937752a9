# An S3 service other than AWS's. End the URL with its port, even 443: the NetworkPolicy opens that.
apiVersion: v1
kind: ConfigMap
metadata:
  name: cpm-s3-endpoint
data:
  AWS_ENDPOINT_URL: https://objects.example:9000
