// Package suthsung is chat rooms without a server: every member's device keeps
// the room's signed log, and devices sync it and swarm its files among themselves.
//
// This package is the protocol as a pure machine, a [Node]. Package suthsungnet
// runs it on TCP or PeerJS and a real folder; suthsungsim tests it.
//
// # The log
//
// A user is a name and an Ed25519 key, which [NewIdentity] derives from a
// password. Everything that happens in a room is an [Entry] that a user signed.
// The log is the set of those entries, in order of their stamps, and only grows:
// merging two logs is their union. An entry's checksum is its hash plus the
// checksum before it, so the checksum of any range is a subtraction. To sync, two
// devices compare the checksums of ever smaller ranges, and exchange only what
// differs. New entries are also pushed to whoever is connected.
//
// # Authority
//
// Who is a member, and which entries count, is a function of the log. Stamps have
// no part in it, since an author can claim any. Instead each entry names the
// changes of membership that bear on it. An admin's act that its demotion had
// not seen is void, and so is all that rests on it. Only a more senior admin
// can demote an admin, so two can never void each other. Void entries stay in the
// log, marked: a later entry can change the verdict, but never the set.
//
// # Channels
//
// Two devices talk on a Noise channel, one for each room that they share. Each
// proves its key, and nothing is served until each has found the other to be a
// member. Members tell each other where the others are, and keep calling those
// that are away.
//
// # Files
//
// A post names a file by a hash that commits to the hash of each of its pieces.
// Devices ask for pieces in random order, from everyone who has them, and offer
// each as soon as it is stored. A piece is checked when it arrives and again
// whenever it is served.
package suthsung
