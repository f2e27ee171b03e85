package main

import (
	"context"
	"slices"
	"strings"

	"github.com/stepnet/stepnet/examples/internal/cli"
	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/crdt"
)

func (r *replica) commands() []cli.Command {
	keys := map[string]cli.Completer{"KEY": r.completeKey, "PREFIX": r.completeKey}
	return []cli.Command{
		{Name: "set", Params: "KEY VALUE", Help: "give a key a value; put text with spaces in double quotes", Complete: keys, Run: r.set},
		{Name: "get", Params: "KEY", Help: "a key's value", Complete: keys, Run: r.get},
		{Name: "del", Params: "KEY", Help: "delete a key", Complete: keys, Run: r.del},
		{Name: "list", Params: "[PREFIX]", Help: "the keys that begin so, with their values", Complete: keys, Run: r.list},
		{Name: "replicas", Help: "the replicas, and whether each is up", Run: r.replicas},
		{
			Name: "retire", Params: "ADDR", Help: "take a replica out of the cluster, alive or dead",
			Complete: map[string]cli.Completer{"ADDR": r.completeMember}, Run: r.retire,
		},
	}
}

func (r *replica) set(ctx context.Context, args []string) error {
	return r.m.Set(ctx, args[0], args[1])
}
func (r *replica) del(ctx context.Context, args []string) error { return r.m.Delete(ctx, args[0]) }

func (r *replica) get(ctx context.Context, args []string) error {
	value, found, err := r.m.Get(ctx, args[0])
	switch {
	case err != nil:
		return err
	case !found:
		r.p.Hintf("there is no key %q", args[0])
	case value == "":
		r.p.Hintf("the value is empty")
	}
	if value != "" || !r.p.OnTerminal() {
		r.p.Println(value)
	}
	return nil
}

func (r *replica) list(ctx context.Context, args []string) error {
	prefix := ""
	if len(args) > 0 {
		prefix = args[0]
	}
	isEmpty := true
	for entry, err := range r.m.List(ctx, prefix) {
		if err != nil {
			return err
		}
		r.p.Println(entry.Key, entry.Value)
		isEmpty = false
	}
	switch {
	case isEmpty && prefix == "":
		r.p.Hintf("there are no keys")
	case isEmpty:
		r.p.Hintf("no key begins with %q", prefix)
	}
	return nil
}

func (r *replica) replicas(ctx context.Context, _ []string) error {
	members, err := r.m.Members(ctx)
	slices.SortFunc(members, func(a, b gossip.Member) int { return strings.Compare(a.String(), b.String()) })
	for _, m := range members {
		fields := []string{m.String(), cli.MemberState(m.Leaving, m.Reachable)}
		if m.Self {
			fields = append(fields, "this replica")
		}
		r.p.Println(fields...)
	}
	return err
}

func (r *replica) retire(ctx context.Context, args []string) error {
	defer r.p.Waiting("%s to leave", args[0])()
	if err := r.m.Retire(ctx, args[0]); err != nil {
		return err
	}
	r.p.Hintf("%s is retired", args[0])
	return nil
}

// completeKey offers nothing if the keys fill more than a page, since the editor would fill
// in whatever those of the first page happen to have in common.
func (r *replica) completeKey(ctx context.Context, prefix string) (keys []string) {
	page, err := r.m.Query(ctx, crdt.Query{Key: prefix, IsPrefix: true})
	if err != nil || page.Next != "" {
		return nil
	}
	for _, entry := range page.Entries {
		keys = append(keys, entry.Key)
	}
	return keys
}

func (r *replica) completeMember(ctx context.Context, _ string) (names []string) {
	members, _ := r.m.Members(ctx) // A failure offers nothing.
	for _, m := range members {
		names = append(names, m.String())
	}
	return names
}
