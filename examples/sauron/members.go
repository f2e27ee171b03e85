package main

import (
	"context"

	"github.com/stepnet/stepnet/examples/internal/cli"
	"github.com/stepnet/stepnet/gossip/sauron/sauronnet"
)

// listReplicas is the mode "replicas".
func listReplicas(p *cli.Program) error {
	flags := newClientFlags(p)
	if _, err := p.Parse(""); err != nil {
		return err
	}
	return flags.withClient(p, func(client *sauronnet.Client) error { return printMembers(p.Context(), p, client) })
}

func printMembers(ctx context.Context, p *cli.Program, client *sauronnet.Client) error {
	done := p.Waiting(aReplica)
	members, err := client.Members(ctx)
	done()
	for _, m := range members {
		p.Println(m.String(), cli.MemberState(m.Leaving, m.Reachable))
	}
	return err
}

// retire is the mode "retire".
func retire(p *cli.Program) error {
	flags := newClientFlags(p)
	args, err := p.Parse("ADDR")
	if err != nil {
		return err
	}
	return flags.withClient(p, func(client *sauronnet.Client) error {
		p.Noticef("waiting for %s to leave", args[0])
		if err := client.Retire(p.Signalled(), args[0]); err != nil {
			return err
		}
		p.Noticef("%s is retired", args[0])
		return nil
	})
}
