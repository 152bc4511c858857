# What the component copies into each workload. It is not itself deployed.
apiVersion: v1
kind: PodTemplate
metadata:
  name: harvest-proxy-https
  annotations:
    config.kubernetes.io/local-config: "true"
template:
  spec:
    containers:
      - name: application
        env:
          - {name: HTTPS_PROXY, value: "http://127.0.0.1:7480"}
          - {name: https_proxy, value: "http://127.0.0.1:7480"}
          - {name: NODE_USE_ENV_PROXY, value: "1"}
          - {name: NODE_EXTRA_CA_CERTS, value: /run/harvest-proxy-ca/ca.pem}
          - {name: SSL_CERT_FILE, value: /run/harvest-proxy-ca/bundle.pem}
          - {name: CURL_CA_BUNDLE, value: /run/harvest-proxy-ca/bundle.pem}
          - {name: REQUESTS_CA_BUNDLE, value: /run/harvest-proxy-ca/bundle.pem}
        volumeMounts:
          # Only the folder "public" is mounted, so the application never sees the CA's key.
          - {name: harvest-proxy-ca, mountPath: /run/harvest-proxy-ca, subPath: public, readOnly: true}
    initContainers:
      - name: harvest-proxy
        env:
          - {name: PROXY_CA_DIR, value: /run/harvest-proxy-ca}
        volumeMounts:
          - {name: harvest-proxy-ca, mountPath: /run/harvest-proxy-ca}
    volumes:
      # This volume lasts as long as the pod, so the CA survives a restart of the sidecar.
      - name: harvest-proxy-ca
        emptyDir: {medium: Memory, sizeLimit: 4Mi}
