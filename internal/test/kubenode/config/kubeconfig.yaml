# The paths are relative to this file, so it works inside the node and outside.
apiVersion: v1
kind: Config
clusters:
  - name: test
    cluster:
      server: https://10.244.0.1:6443
      certificate-authority: certificates/apiserver.crt
users:
  - name: admin
    user:
      tokenFile: token
contexts:
  - name: test
    context: {cluster: test, user: admin}
current-context: test
