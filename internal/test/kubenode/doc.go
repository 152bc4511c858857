// Package kubenode runs a Kubernetes cluster of one node, for tests. It needs Linux with cgroup v1, root, and the
// programs that .ci/install provides.
//
// The node has its own network, mount, PID, cgroup, UTS and IPC namespaces. It has no route out, and it sees the
// machine's files and kernel settings read-only. Three processes take part, all of them the test binary:
//
//   - The test calls Start and Stop (node.go).
//   - The supervisor makes the node's cgroups, and cleans up when the test ends, even if the test is killed
//     (supervisor.go).
//   - Init is the node's PID 1. It sets up the network and the mounts, and starts Kubernetes' programs (init.go). When
//     it ends, the kernel ends every process of the node and removes the namespaces.
package kubenode
