// Package transfer moves money between accounts, one at each node. The payer takes the amount
// from its balance and repeats a PAY until it is answered. The payee refuses one that would put
// it over the limit, and the payer then takes the money back. Each payment in progress has a
// slot, in which the payee remembers its last answer, so that no payment is made twice.
package transfer

import (
	"fmt"
	"slices"
	"time"

	"github.com/stepnet/stepnet/internal/suites/mutants/classic"
	"github.com/stepnet/stepnet/transport"
)

const (
	opening = 100 // balance
	limit   = 150
	slots   = 2 // from one account to another
)

type kind uint8

const (
	pay kind = iota
	accepted
	refused
)

// payment is numbered within its slot. The payer sets Amount to zero once it has the answer.
type payment struct{ Number, Amount int64 }

type message struct {
	Kind    kind
	Slot    uint8
	Payment payment
}

func (m message) String() string {
	name := [...]string{"PAY", "ACCEPTED", "REFUSED"}[m.Kind]
	return fmt.Sprintf("%s number=%d slot=%d amount=%d", name, m.Payment.Number, m.Slot, m.Payment.Amount)
}

type messages = []transport.Outbound[message]

type answer struct {
	Number int64
	Kind   kind
}

// ledger is what an account keeps across restarts about one other account.
type ledger struct {
	Net      int64 // received, less paid
	Sent     [slots]payment
	Answered [slots]answer
}

func (l *ledger) waiting() bool {
	return slices.ContainsFunc(l.Sent[:], func(p payment) bool { return p.Amount != 0 })
}

type account struct {
	classic.Disk[ledger]
	peers   []transport.Addr // the other nodes
	ledgers []*ledger        // one for each of them
	retryAt transport.Time
}

func (a *account) save(peer int) { a.Store(a.peers[peer].String(), *a.ledgers[peer]) }

func (a *account) balance() int64 {
	sum := int64(opening)
	for _, l := range a.ledgers {
		sum += l.Net
	}
	return sum
}

// transfer does nothing if the account lacks the money or a free slot.
func (a *account) transfer(peer int, amount int64) {
	l := a.ledgers[peer]
	slot := slices.IndexFunc(l.Sent[:], func(p payment) bool { return p.Amount == 0 })
	if slot < 0 || amount > a.balance() {
		return
	}
	l.Net -= amount
	l.Sent[slot] = payment{Number: l.Sent[slot].Number + 1, Amount: amount}
	a.save(peer)
	a.retryAt = transport.Due
}

func (a *account) Deadline() transport.Time {
	if !slices.ContainsFunc(a.ledgers, (*ledger).waiting) {
		return transport.Never
	}
	return a.retryAt
}

func (a *account) Tick(now transport.Now) messages {
	if now.Mono < a.Deadline() {
		return nil
	}
	a.retryAt = now.Mono.Add(200 * time.Millisecond)
	var out messages
	for peer, l := range a.ledgers {
		for slot, p := range l.Sent {
			if p.Amount != 0 {
				out = append(out, transport.Outbound[message]{To: a.peers[peer], Msg: message{Kind: pay, Slot: uint8(slot), Payment: p}})
			}
		}
	}
	return out
}

func (a *account) Step(in transport.Inbound[message]) messages {
	peer := slices.Index(a.peers, in.From)
	if in.Msg.Kind == pay {
		return a.receive(peer, in.Msg)
	}
	a.settle(peer, in.Msg)
	return nil
}

// receive is the payee's part.
func (a *account) receive(peer int, m message) messages {
	l := a.ledgers[peer]
	last := &l.Answered[m.Slot]
	if m.Payment.Number < last.Number {
		return nil // the payer had its answer before it used the slot again
	}
	if m.Payment.Number > last.Number {
		*last = answer{Number: m.Payment.Number, Kind: refused}
		if a.balance()+m.Payment.Amount <= limit {
			last.Kind = accepted
			l.Net += m.Payment.Amount
		}
		a.save(peer)
	}
	m.Kind = last.Kind
	return messages{{To: a.peers[peer], Msg: m}}
}

// settle is the payer's part.
func (a *account) settle(peer int, m message) {
	l := a.ledgers[peer]
	sent := &l.Sent[m.Slot]
	if m.Payment != *sent {
		return
	}
	if m.Kind == refused {
		l.Net += sent.Amount
	}
	sent.Amount = 0
	a.save(peer)
}
