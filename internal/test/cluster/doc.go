// Package cluster tests the image, the chart, the manifests and the manual's commands on a real Kubernetes cluster.
// Each test has a namespace of its own, with its own fake Harvest, which the program in testapp serves.
//
// The tests run only when a flag gives them a cluster, and never read the caller's KUBECONFIG. "make test-cluster"
// starts one with the package kubenode.
package cluster
