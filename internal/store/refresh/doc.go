// Package refresh lets many pods refresh the grants that they share, without
// losing one. docs/refresh.md says what it promises. This comment says how.
//
// # The problem
//
// Harvest may treat a refresh token as single-use. Once a pod has sent one, the
// response may hold the only working copy of the grant, and sending the same
// token again may revoke that copy too. Harvest and Redis share no transaction.
// So the protocol follows three rules:
//
//   - A token is not sent while another pod may be sending it, or may hold the
//     tokens that replaced it. The one exception is a takeover, described below.
//   - Once a token is sent, only a timeout or the end of the process abandons the
//     response. New tokens stay in memory until Redis has them.
//   - When responses go missing, all pods stop sending tokens until the token
//     endpoint works again.
//
// # One refresh
//
// A caller tells the [Refresher] its [Goal], such as "a token that has not
// expired". The Refresher runs one task for each user at a time, and all the
// callers wait for that task. The task has its own goroutine, so a caller that
// hangs up does not stop it. It takes these steps, of which 1 to 4 are in
// protocol.go and 5 to 7 are in send.go:
//
//  1. Read the grant from Redis, and end if it meets the goal. If another pod
//     has the user's lease, poll until that pod has saved its result. Otherwise
//     wait for a turn in the pod's queue, and after a wait read the grant again.
//  2. Acquire the user's lease, and keep renewing it. The lease tells other pods
//     to wait. It expires if this pod dies.
//  3. Ask the circuit breaker, which all pods share, to admit a token call.
//  4. Store the time in the grant's History.SentAt, by a compare-and-set that
//     fails if the grant has changed since step 1. So of two pods that read the
//     same grant only one goes on, even if both believe that they have the lease.
//     SentAt does not expire. It stays until the outcome of the call is stored.
//  5. Send the refresh token to Harvest, once.
//  6. Put the new tokens in the pod's cache, and then save them to Redis. The save
//     needs no lease. It yields only to a later state of the grant, such as a
//     deletion or a new authorization, as grant.Later decides.
//  7. Report the outcome to the breaker, while the save is under way. The task
//     releases the lease when it ends.
//
// # In a crowd
//
// Redis's load depends on the refreshes in flight, and not on how many wait. The
// queue lets only a few tasks past step 1, and one poller takes step 3 for all of
// those. Steps 4 and 6 have priority, so they wait for no other call to Redis.
//
// # When a step fails
//
// Up to step 4 nothing has been sent, so the grant is safe. If another pod wins
// the lease or the compare-and-set, the task goes back to step 1. If Redis fails
// or the breaker refuses, the task undoes its steps and ends with an error.
//
// If step 5 gives no new token, the task stores the failure in the grant and
// clears SentAt, unless the grant has changed meanwhile. It does not send again.
// What follows depends on the outcome:
//
//   - After invalid_grant, the grant needs reauthorization. Harvest can be wrong
//     about that, so the sweep rechecks the grant later.
//   - If the pod could not connect or got invalid_client, the fault is the pod's.
//     That pod backs off, and any other may refresh the grant at once.
//   - After a 429, the grant cools down and all pods pause.
//   - After another clear refusal, only the grant cools down.
//   - After a timeout, a 5xx or anything else, the outcome is unknown: Harvest may
//     have used the token up. The grant cools down, and a few such grants open the
//     breaker. Package sharedstate describes how probes close it again.
//
// If step 6 fails, the waiting callers get the new tokens from memory. The task
// keeps its lease and retries until the save succeeds or the process has closed.
// The pod's sweep pauses meanwhile.
//
// If the report in step 7 never arrives, the breaker counts the call's outcome
// as unknown. A lease that is not released expires.
//
// # Draining
//
// After [Refresher.Drain], no task goes past step 1, and none begins a takeover.
// A task that is between steps 1 and 5 undoes its steps and reads the grant again.
// So a draining pod holds no lease or permit but those of the tokens that it has sent.
//
// # Taking over
//
// A task that finds SentAt but no lease has met an unfinished refresh. The
// sender may be dead, or it may hold the new tokens and be cut off from Redis.
// Old tokens that an application has written over newer ones are just as unsafe
// to send, and Record.MayHaveSuccessor reports both cases. The task asks every
// pod to write back what it holds for the user, and goes on to step 2 only after
// the grant has stayed unchanged for takeoverGrace. If the access token still
// works and nobody is waiting, an unfinished refresh is first left alone for
// backgroundGrace.
//
// If Redis loses writes, it may hold a spent token and no SentAt. Pods notice the
// loss in the shared state, and step 3 then admits no call while they write back
// the tokens that they hold.
//
// # What can still lose a grant
//
// A grant is lost if Harvest acts on a call and the response never arrives, or
// if the only pod that has the new tokens ends before Redis has them. It may
// also be lost if that pod stays cut off until another has sent the spent token.
package refresh
