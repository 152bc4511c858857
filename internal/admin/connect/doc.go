// Package connect takes a person from a link, through Harvest's consent page, to a stored grant.
// All of its state is in Redis and in the browser's cookies, so any pod can serve any step.
//
//  1. An operator creates a link for a user (links.go). Its URL ends in a secret, of which Redis has only a hash.
//  2. Opening the link begins an attempt (attempt.go), sets the attempt's cookie, and redirects to Harvest
//     (handler.go). A link can have many attempts, because chat programs open links to preview them.
//  3. Harvest sends the browser back to /callback (callback.go). Each attempt can come back once, and only in
//     the browser that began it. In the code flow, the handler exchanges the code for tokens. In the implicit
//     flow the token is in the URL's fragment, which a page with a script posts back (page.js).
//  4. The handler asks Harvest whose tokens they are, and settles the account (finish.go). If it has to ask
//     the person something, the tokens wait in Redis, encrypted, until the form is posted (pending.go).
//  5. The attempt reserves the link, stores the grant, and deletes the link. Any failure before that leaves
//     both the link and the user's existing grant as they were.
package connect
