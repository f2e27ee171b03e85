package lab

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/must"
)

// Link is the hop between the routers of a network and of its parent. Its methods
// affect both directions, and may be called while traffic flows.
type Link struct {
	t            *testing.T
	device       string // its name in both routers
	inner, outer end
	meters       int
}

type end struct {
	router *Host
	v4, v6 netip.Prefix
}

func newLink(n *Network, delay time.Duration) *Link {
	n.t.Helper()
	endAt := func(router *Host, host int) end {
		return end{router, prefix("198.19.%d.%d/24", n.number, host), prefix("2001:db8:ffff:%d::%d/64", n.number, host)}
	}
	l := &Link{t: n.t, device: fmt.Sprint("hop", n.number), outer: endAt(n.parent.Router, 1), inner: endAt(n.Router, 2)}
	if delay > 0 {
		l.startRelay(delay)
	} else {
		n.Router.ip(fmt.Sprintf("link add name %s type veth peer name %[1]s netns %s", l.device, l.outer.router.ns.Path()))
	}
	for _, e := range l.ends() {
		e.router.configure(l.device, e.v4, e.v6)
	}
	return l
}

func (l *Link) ends() []end { return []end{l.inner, l.outer} }

// SetMTU sets the size of the largest IP packet. Below 1,280 bytes the link loses IPv6 for good.
func (l *Link) SetMTU(bytes int) {
	l.t.Helper()
	for _, e := range l.ends() {
		e.router.ip(fmt.Sprintf("link set dev %s mtu %d", l.device, bytes))
	}
}

// The order in which a packet that arrives meets the link's rules.
const (
	fragmentMeterPriority = iota
	faultPriority
	meterPriority
)

var fragments = []string{"ip frag-off & 0x3fff != 0", "exthdr frag exists"}

// DropFragments says whether the link drops IP fragments.
func (l *Link) DropFragments(drop bool) {
	l.t.Helper()
	l.onArrival("fragments", faultPriority, when(drop, fragments[0]+" drop", fragments[1]+" drop")...)
}

// DropICMP says whether the link's two routers keep quiet about a packet that is too
// big, which makes a small MTU a black hole.
func (l *Link) DropICMP(drop bool) {
	l.t.Helper()
	rules := when(drop, "icmp type destination-unreachable icmp code 4 drop", "icmpv6 type packet-too-big drop")
	for _, e := range l.ends() {
		e.router.setChain("inet", l.device+"_icmp", "filter hook output priority 0", rules...)
	}
}

// Lose drops each TCP or UDP packet with a chance from 0 to 1. A chance of 1 is a partition.
func (l *Link) Lose(chance float64) {
	l.t.Helper()
	const scale = 1_000_000
	rule := fmt.Sprintf("meta l4proto { tcp, udp } numgen random mod %d <= %d drop", scale, int(chance*scale)-1)
	l.onArrival("loss", faultPriority, when(chance*scale >= 1, rule)...)
}

func when(condition bool, rules ...string) []string {
	if !condition {
		return nil
	}
	return rules
}

// onArrival sets rules that see packets before a NAT reassembles or translates them.
func (l *Link) onArrival(name string, priority int, rules ...string) {
	l.t.Helper()
	for _, e := range l.ends() {
		e.router.setChain("netdev", l.device+"_"+name, fmt.Sprintf("filter hook ingress device %s priority %d", l.device, priority), rules...)
	}
}

// FrameBytes is what a full packet takes in a queue, with its Ethernet header.
const FrameBytes = 1514

// Shape limits the link's rate, with a queue that drops what does not fit.
func (l *Link) Shape(bitsPerSecond, queueBytes int) {
	l.t.Helper()
	// With room for a second packet's tokens, a late timer does not lower the rate.
	l.tokenBucket(bitsPerSecond, 2*FrameBytes, queueBytes)
}

// Police limits the link's rate with a token bucket that drops the excess. One packet
// can wait, because a tbf needs that and not every kernel has tc's own policer.
func (l *Link) Police(bitsPerSecond, burstBytes int) {
	l.t.Helper()
	l.tokenBucket(bitsPerSecond, burstBytes, FrameBytes)
}

func (l *Link) tokenBucket(bitsPerSecond, burstBytes, queueBytes int) {
	l.t.Helper()
	for _, e := range l.ends() {
		e.router.Command("tc", "qdisc", "replace", "dev", l.device, "root", "tbf",
			"rate", fmt.Sprint(bitsPerSecond, "bit"), "burst", strconv.Itoa(burstBytes), "limit", strconv.Itoa(queueBytes))
	}
}

// Queue is what Shape or Police has done in one direction.
type Queue struct {
	// Packets and Bytes have left the queue.
	Packets int `json:"packets"`
	Bytes   int `json:"bytes"`
	// Drops counts the packets that did not fit.
	Drops int `json:"drops"`
	// WaitingBytes are in the queue at this moment.
	WaitingBytes int `json:"backlog"`
}

// Outbound returns the queue that leads from the network to its parent.
func (l *Link) Outbound() Queue { return l.queue(l.inner) }

// Inbound returns the queue that leads into the network.
func (l *Link) Inbound() Queue { return l.queue(l.outer) }

func (l *Link) queue(e end) Queue {
	l.t.Helper()
	var queues []Queue
	must.Do(l.t, json.Unmarshal([]byte(e.router.Command("tc", "-json", "-statistics", "qdisc", "show", "dev", l.device)), &queues))
	return queues[0]
}

// Meter counts packets on a link, in both directions together.
type Meter struct {
	link *Link
	name string
}

// Meter counts from now on the packets that cross the link and fit an nftables
// match, such as "meta l4proto tcp" or "udp dport 7000 meta length > 1280".
func (l *Link) Meter(match string) Meter {
	l.t.Helper()
	return l.meter(meterPriority, match+" counter")
}

// MeterFragments counts IP fragments from now on, also those that the link drops.
func (l *Link) MeterFragments() Meter {
	l.t.Helper()
	return l.meter(fragmentMeterPriority, fragments[0]+" counter", fragments[1]+" counter")
}

func (l *Link) meter(priority int, rules ...string) Meter {
	l.t.Helper()
	l.meters++
	m := Meter{l, fmt.Sprint("meter", l.meters)}
	l.onArrival(m.name, priority, rules...)
	return m
}

var counter = regexp.MustCompile(`counter packets (\d+) bytes (\d+)`)

// Read returns the counts so far. The bytes include IP headers.
func (m Meter) Read() (packets, bytes int) {
	m.link.t.Helper()
	for _, e := range m.link.ends() {
		listing := e.router.Command("nft", "list", "chain", "netdev", "lab", m.link.device+"_"+m.name+"_chain")
		for _, match := range counter.FindAllStringSubmatch(listing, -1) {
			packets += must.Get(strconv.Atoi(match[1]))
			bytes += must.Get(strconv.Atoi(match[2]))
		}
	}
	return packets, bytes
}
