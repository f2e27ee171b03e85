package reconcile

import (
	"encoding/binary"
	"testing"

	"pgregory.net/rapid"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/message"
	"github.com/stepnet/stepnet/suthsung/internal/sumtree"
)

// One round must be enough, whatever the logs, the ties and the size of a page.
func TestOneRoundGivesBothTheUnion(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ties, pageBytes := rapid.Uint64Range(1, 40).Draw(t, "ties"), rapid.IntRange(1, 400).Draw(t, "page")
		fromRaw := func(raw []byte) *entry.Entry {
			return &entry.Entry{Key: entry.Key{Stamp: entry.Stamp(1 + binary.BigEndian.Uint64(raw)/ties), Hash: entry.HashOf(raw)}, Raw: raw}
		}
		var asker, answerer, union sumtree.Tree
		holders := [][]*sumtree.Tree{{&asker, &answerer, &union}, {&asker, &union}, {&answerer, &union}}
		for range rapid.IntRange(0, 12).Draw(t, "runs") {
			logs := rapid.SampledFrom(holders).Draw(t, "holders")
			for range rapid.IntRange(1, 200).Draw(t, "length") {
				e := fromRaw(binary.BigEndian.AppendUint64(nil, uint64(union.Total().Count)))
				for _, log := range logs {
					log.Insert(e)
				}
			}
		}
		deliver := func(m message.Message, to *sumtree.Tree) *message.Message {
			m, err := message.Decode(m.Append(nil))
			if err != nil {
				t.Fatal(err)
			}
			for _, raw := range m.Entries {
				to.Insert(fromRaw(raw))
			}
			return &m
		}
		round, m := Begin(&asker)
		for more := true; more; m, more = round.Next(pageBytes) {
			if question := deliver(m, &answerer); m.Kind != message.Push {
				if err := round.Take(deliver(Answer(&answerer, question, pageBytes), &asker)); err != nil {
					t.Fatal(err)
				}
			}
		}
		if !round.Done() || asker.Total() != union.Total() || answerer.Total() != union.Total() {
			t.Fatalf("of %d entries, they have %d and %d", union.Total().Count, asker.Total().Count, answerer.Total().Count)
		}
	})
}
