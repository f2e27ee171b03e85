// Package gossip replicates a value of your own type by lazy replication
// (Ladin, Liskov, Shrira and Ghemawat, 1992).
//
// Any one [Replica] takes an update, even while it is cut off, and the others
// hear of it later. A [Client] carries a timestamp of all that it has seen, so
// that it reads its own writes and never goes back in time, whichever replica
// answers. A [Type] plugs in the value. Both are pure machines: package gossipnet
// runs them on a network, and package gossipsim under faults.
//
// # Updates
//
// A client sends an update with a UUID and its timestamp, prev. The replica gives
// it the next number of its own counter, stores it in its log and returns that
// number, which the client merges into its timestamp. A record runs once the
// replica holds all that its prev covers. A query waits until the value timestamp
// covers the client's, and the answer carries that timestamp back.
//
// Updates that no client saw in order are concurrent, and replicas apply them in
// different orders. So each comes with an [Order] that is the same everywhere,
// for the value to settle conflicts by.
//
// # Gossip
//
// A replica pushes what it accepts to its peers at once. Once an interval it asks
// each peer for its replica timestamp and sends whatever that does not cover, in
// pages. A replica that sees that it is behind, and that nothing is coming, asks
// for itself. Records that every replica holds leave the log.
//
// No step relies on delivery: any message may be lost, repeated or late.
//
// # Exactly once
//
// A client that hears nothing retries with the same UUID, perhaps at another
// replica, so one update can become two records. Each replica applies the first
// that it gets and counts the timestamps of both. It remembers a UUID until the
// retry window has closed everywhere and a census of all replicas has shown that
// it holds every copy.
//
// # Lost disks
//
// Counters belong to an incarnation of a replica's store. A replica that starts
// empty is a new one: it takes writes at once, and fetches a snapshot of what the
// others have cleaned up. If something waits for a record of an earlier
// incarnation, a census shows whether anyone still has it. If not, a waiting query
// ends with [ErrLost]. Waiting updates stay for one more retry window, since the
// author of the lost update may yet bring it back. Then a verdict enters the log
// like an update, and they run.
package gossip
