package gossip

import "github.com/stepnet/stepnet/transport"

func info(name, text, unit string) transport.NoteKind {
	return transport.NoteKind{Name: name, Level: transport.NoteInfo, Text: text, Unit: unit}
}

func warning(name, text, unit string) transport.NoteKind {
	return transport.NoteKind{Name: name, Level: transport.NoteWarn, Text: text, Unit: unit}
}

var (
	notePeerMet         = info("gossip.peer_met", "met a new incarnation of a replica", "")
	notePeerUnreachable = info("gossip.peer_unreachable", "a replica does not answer", "")
	notePeerBack        = info("gossip.peer_back", "a replica answers again", "")
	notePeerMoved       = info("gossip.peer_moved", "a replica has a new address", "")
	noteFetching        = info("gossip.snapshot_fetching", "fetching a snapshot", "")
	noteServing         = info("gossip.snapshot_serving", "made a snapshot for a replica", "bytes")
	noteCaughtUp        = info("gossip.caught_up", "caught up with a snapshot", "bytes")
	noteJoined          = info("gossip.joined", "joined the cluster", "")
	noteMemberAdded     = info("gossip.member_added", "a replica has become a member", "")
	noteMemberLeaving   = info("gossip.member_leaving", "a member is being retired", "")
	noteMemberRetired   = info("gossip.member_retired", "a member has been retired", "")
	noteRetired         = info("gossip.retired", "this replica has been retired", "")
	noteFailover        = info("gossip.failover", "the client turns away from a replica", "")

	noteRetirementWaits = warning("gossip.retirement_waits", "a silent member holds a value that this replica has yet to fetch", "")

	noteJoinFailed     = warning("gossip.join_failed", "cannot join the cluster", "")
	noteChangeRefused  = warning("gossip.change_refused", "refused a change of members", "")
	noteUnshared       = warning("gossip.unshared_updates", "this retired replica holds updates that the cluster may lack", "updates")
	noteNoHandover     = warning("gossip.no_handover", "gave up a silent member, whose store may hold updates that the cluster lacks", "")
	noteSplit          = warning("gossip.split", "two parts of the cluster have run apart, and only one can go on", "")
	noteStranded       = warning("gossip.peers_retired", "every peer that this replica knows of is retired", "")
	noteCopied         = warning("gossip.store_copied", "this store is a copy of a running replica's", "")
	noteRolledBack     = warning("gossip.store_rolled_back", "this store has gone back in time", "")
	noteMisconfigured  = warning("gossip.peer_misconfigured", "a replica is misconfigured", "")
	noteOutdatedPeer   = warning("gossip.peer_outdated", "a replica's release cannot follow changes of members", "")
	noteLateRecords    = warning("gossip.late_records", "updates that had been declared lost have turned up", "")
	noteSealed         = warning("gossip.updates_lost", "updates were lost with a replica, and those that waited go ahead", "")
	noteLogFilling     = warning("gossip.log_filling", "the log is over half of its limit", "bytes")
	noteLogFull        = warning("gossip.log_full", "the log is full, so updates are refused", "bytes")
	noteSkipped        = warning("gossip.update_skipped", "set aside an update that this replica's Type cannot read", "")
	noteMisread        = warning("gossip.data_in_doubt", "used data of the first release that this replica's Type may misread", "")
	noteValuesDiffer   = warning("gossip.values_differ", "two replicas hold the same updates and different values", "")
	noteLateUpdate     = warning("gossip.update_late", "a replica holds updates that came too late for the cluster", "")
	noteClockSkew      = warning("gossip.clock_skew", "a replica's wall clock is far from this one's", "seconds")
	noteBadSnapshot    = warning("gossip.snapshot_unusable", "cannot use a snapshot", "")
	noteNoSnapshot     = warning("gossip.snapshot_failed", "cannot make a snapshot", "")
	noteNoCheckpoint   = warning("gossip.checkpoint_failed", "cannot make a checkpoint, so the journal grows", "")
	noteEventsDropped  = warning("gossip.events_dropped", "dropped an event, because nobody reads them", "events")
	noteForeignReplica = warning("gossip.other_cluster", "a replica is of another cluster than the session", "")
)
