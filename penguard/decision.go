package penguard

import "github.com/stepnet/stepnet/penguard/internal/pgp"

// decision is a GG_COMMIT or GG_ABORT for a plain voter. The published app
// refuses every other change until it gets one, and never acknowledges it.
type decision struct {
	to      string
	verdict pgp.Type
	seq     int32
	repeats int
}

func (g *Guardian) owe(to string, verdict pgp.Type, seq int32) {
	const repeats, kept = 4, 64
	g.owed = append(g.owed[max(0, len(g.owed)+1-kept):], decision{to, verdict, seq, repeats})
}

// releasePlainVoters ends whatever attempt a restart cut short. If it had been
// committed, our status brings the result.
func (g *Guardian) releasePlainVoters() {
	for _, name := range g.others {
		if g.attempted > 0 && g.peers[name].plain() {
			g.owe(name, pgp.GGAbort, g.attempted)
		}
	}
}

// remindOfDecisions answers a no, which may mean that all our repeats were lost.
func (g *Guardian) remindOfDecisions(name string) {
	for i := range g.owed {
		if d := &g.owed[i]; d.to == name {
			d.repeats = max(d.repeats, 1)
			g.announce()
		}
	}
}

func (g *Guardian) repeatDecisions() {
	for i := range g.owed {
		if d := &g.owed[i]; d.repeats > 0 {
			d.repeats--
			g.send(g.peer(d.to), bare(pgp.Message{Type: d.verdict, Seq: d.seq}))
		}
	}
}
