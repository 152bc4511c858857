apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
clusterDomain: cluster.local
clusterDNS: [10.244.0.1]
resolvConf: ""
# Only the node and the tests' own pods can reach the kubelet.
authentication:
  anonymous: {enabled: true}
  webhook: {enabled: false}
authorization: {mode: AlwaysAllow}
# A changed Secret reaches its volumes within seconds. With the default it takes over a minute.
syncFrequency: 5s

# The rest keeps the kubelet from changing the machine, or acting on its state.
featureGates: {KubeletInUserNamespace: true}
volumePluginDir: /var/lib/flex
oomScoreAdj: 0
failSwapOn: false
makeIPTablesUtilChains: false
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: "0%"}
