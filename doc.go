// Package stepnet is the root of a library of distributed protocols, each a pure
// state machine that runs on real sockets and in a deterministic simulator alike.
// It has no code of its own.
//
// To use a protocol, import its net package:
//
//	rmp/rmpnet                messages over UDP, once and in order
//	chat/chatnet              a group that sees all messages in one order
//	gossip/gossipnet          a durable value that any replica can update
//	penguard/penguardnet      phones that watch Bluetooth tags, through NATs
//	filesearch/filesearchnet  finding and fetching files among peers
//	suthsung/suthsungnet      private rooms with a signed history and files
//
// To write one, start with these:
//
//	transport                 the contract of a machine
//	transport/sim/simtest     property tests under simulated faults
//	transport/host            running a machine on a real network
package stepnet
