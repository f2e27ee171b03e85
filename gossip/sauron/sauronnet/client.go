// Package sauronnet is the client of a Sauron cluster, for cameras and for those
// who search. A replica is gossipnet.OpenReplica with sauron.Type.
package sauronnet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/stepnet/stepnet/gossip"
	"github.com/stepnet/stepnet/gossip/gossipnet"
	"github.com/stepnet/stepnet/gossip/sauron"
)

var (
	// ErrNameTaken means that a camera of that name stands at another position.
	ErrNameTaken = errors.New("sauron: the name is taken")
	// ErrUnknownCamera means that no camera of that name has joined.
	ErrUnknownCamera = errors.New("sauron: unknown camera")
)

// subjectsPerUpdate keeps an update well under any link's limit.
const subjectsPerUpdate = 1000

// Client is one session. Its embedded client runs the queries that package sauron
// makes. Its methods may be called from many goroutines.
type Client struct {
	*gossipnet.Client[sauron.Report, sauron.Query, sauron.Answer]

	mu       sync.Mutex
	cameras  map[string]sauron.Camera
	reported time.Time
}

// OpenClient starts a session with the replicas that cfg lists.
func OpenClient(ctx context.Context, cfg gossipnet.Config) (*Client, error) {
	client, err := gossipnet.OpenClient(ctx, sauron.Type(), cfg)
	if err != nil {
		return nil, err
	}
	return &Client{Client: client, cameras: make(map[string]sauron.Camera)}, nil
}

// Join registers a camera. Joining again at the same position succeeds, and at
// another gives ErrNameTaken.
func (c *Client) Join(ctx context.Context, camera sauron.Camera) error {
	known, err := c.camera(ctx, camera.Name)
	if errors.Is(err, ErrUnknownCamera) {
		// Looking again shows whether another camera got in between.
		if err = c.Update(ctx, sauron.Report{Camera: camera}); err == nil {
			known, err = c.camera(ctx, camera.Name)
		}
	}
	if err == nil && (known.Lat != camera.Lat || known.Lon != camera.Lon) {
		return fmt.Errorf("%w: camera %s is at %v,%v", ErrNameTaken, known.Name, known.Lat, known.Lon)
	}
	return err
}

// Report stores that the named camera sees the subjects now, and returns how many
// of them are known to be stored. They go in updates of 1,000.
func (c *Client) Report(ctx context.Context, name string, subjects []sauron.Subject) (stored int, err error) {
	camera, err := c.camera(ctx, name)
	if err != nil {
		return 0, err
	}
	at := c.now()
	for part := range slices.Chunk(subjects, subjectsPerUpdate) {
		if err := c.Update(ctx, sauron.Report{Camera: camera, Time: at, Subjects: part}); err != nil {
			return stored, err
		}
		stored += len(part)
	}
	return stored, nil
}

// now never goes back, even if the computer's clock does.
func (c *Client) now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := time.Now().Round(0); now.After(c.reported) {
		c.reported = now
	}
	return c.reported
}

// camera looks a camera up once, so that reports need only a replica that takes
// writes, however far behind it is.
func (c *Client) camera(ctx context.Context, name string) (sauron.Camera, error) {
	c.mu.Lock()
	camera, known := c.cameras[name]
	c.mu.Unlock()
	if known {
		return camera, nil
	}
	query, err := sauron.FindCamera(name)
	if err != nil {
		return camera, fmt.Errorf("%w: %w", gossip.ErrInvalid, err)
	}
	answer, stale, err := c.Query(ctx, query)
	switch {
	case err != nil:
		return camera, err
	case stale:
		return camera, gossip.ErrTimeout
	case len(answer.Cameras) == 0:
		return camera, fmt.Errorf("%w %s", ErrUnknownCamera, name)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cameras[name] = answer.Cameras[0]
	return answer.Cameras[0], nil
}
