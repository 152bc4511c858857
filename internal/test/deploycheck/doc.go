// Package deploycheck checks what is in deploy, and the Dockerfile, as far as
// that can be done without a cluster. It is a module of its own, to keep
// Kubernetes's libraries out of the product's.
package deploycheck
