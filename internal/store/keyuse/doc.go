// Package keyuse finds out which encryption keys are in use, so that a mistake with them destroys nothing.
//
// It has two sources. A record shows which key it is under by decrypting with it, and each
// running pod reports its keys' fingerprints in Redis. Pods of earlier releases report nothing.
//
//   - A [Reporter] keeps one pod's report in Redis.
//   - A [Guard] keeps a process that lacks the key from storing grants.
//   - An [Inspector] counts the records under each key, and gives a [Usage] that says which keys can go. It is for
//     `grants rekey` and `doctor`.
//
// The simulation does not run this package, so it uses real time.
package keyuse
