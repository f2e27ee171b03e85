package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/internal/testkit/peerserver"
	"github.com/stepnet/stepnet/internal/testkit/proctest"
	"github.com/stepnet/stepnet/suthsung"
)

func TestMain(m *testing.M) {
	if os.Getenv(realLoginVariable) == "" {
		unlock = unlockQuickly
	}
	proctest.Main(m, main)
}

const realLoginVariable = "SUTHSUNG_TEST_REAL_LOGIN"

// useRealLogin is for tests of passwords, and of the memory that a login takes.
func useRealLogin(t *testing.T) {
	t.Helper()
	t.Setenv(realLoginVariable, "1")
}

// unlockQuickly derives the key with one hash.
func unlockQuickly(_, user, password string) (suthsung.Identity, error) {
	seed := sha256.Sum256([]byte(user + "\n" + password))
	return suthsung.IdentityFromKey(user, ed25519.NewKeyFromSeed(seed[:]))
}

const password = "correct horse"

// client is one running program.
type client struct {
	*proctest.Process
	t          *testing.T
	user, home string
	flags      []string
	id         string
}

func start(t *testing.T, user string, flags ...string) *client {
	t.Helper()
	return (&client{t: t, user: user, home: t.TempDir(), flags: flags}).start()
}

func (c *client) spawn(password string) *proctest.Process {
	return proctest.StartEnv(c.t, []string{passwordVariable + "=" + password}, append([]string{"-home", c.home, "-user", c.user}, c.flags...)...)
}

func (c *client) start() *client {
	c.t.Helper()
	c.Process = c.spawn(password)
	c.Type("id")
	c.id = c.AwaitLines(1)[0]
	return c
}

// try runs commands to their end, which the answer to "id" marks, and returns
// what they printed.
func (c *client) try(commands ...string) []string {
	c.t.Helper()
	before := len(c.Lines())
	c.Type(append(commands, "id")...)
	c.Await("the end of "+commands[0], func() bool { return slices.Contains(c.Lines()[before:], c.id) })
	lines := c.Lines()
	return lines[before : len(lines)-1]
}

// end requires that every command has succeeded.
func (c *client) end() {
	c.t.Helper()
	if c.CloseInput(); c.Wait() != 0 {
		c.t.Fatalf("%s failed:\n%s", c.user, c.Stderr())
	}
}

func (c *client) admit(guest *client) {
	c.t.Helper()
	invitation := c.try("invite " + guest.id)
	if len(invitation) != 1 || len(strings.Fields(invitation[0])) != 1 {
		c.t.Fatalf("invite printed %q\n%s", invitation, c.Stderr())
	}
	guest.try("join " + invitation[0])
}

var logLine = regexp.MustCompile(`^\d{10}[0-9a-z]{5}\t([^\t]+)\t([^\t]*)$`)

// posts returns the messages in the log, as "AUTHOR: TEXT".
func (c *client) posts() (posts []string) {
	c.t.Helper()
	for _, line := range c.try("log") {
		if m := logLine.FindStringSubmatch(line); m == nil {
			c.t.Fatalf("log printed %q", line)
		} else if !strings.HasPrefix(m[2], "[") {
			posts = append(posts, m[1]+": "+m[2])
		}
	}
	return posts
}

func writeRandom(t *testing.T, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "score.bin")
	f := must.Get(os.Create(path))
	defer f.Close()
	must.Get(io.CopyN(f, rand.NewChaCha8([32]byte{}), size))
	return path
}

func sum(path string) []byte {
	f := must.Get(os.Open(path))
	defer f.Close()
	h := sha256.New()
	must.Get(io.Copy(h, f))
	return h.Sum(nil)
}

func (c *client) expectFile(original string) {
	c.t.Helper()
	dir := c.t.TempDir()
	c.try(fmt.Sprintf("save score.bin %q", filepath.ToSlash(dir)))
	if !bytes.Equal(sum(filepath.Join(dir, "score.bin")), sum(original)) {
		c.t.Errorf("%s saved another file", c.user)
	}
}

func sendCommand(path string) string { return fmt.Sprintf("send %q", filepath.ToSlash(path)) }

func TestLifeOfARoom(t *testing.T) {
	ann, bob, phone := start(t, "ann"), start(t, "bob"), start(t, "ann")
	if phone.id != ann.id {
		t.Fatal("one name and password gave two ids")
	}
	ann.try(`create "Two Pianists"`, "say one")
	ann.admit(bob)
	ann.admit(phone)
	bob.try("say two \x1b[2J\tthree")
	phone.AwaitStderr(`bob: two \x1b[2J\tthree`)
	phone.end()

	// Each posts while the other is dead.
	bob.Kill()
	ann.try("say ann alone")
	ann.Kill()
	bob.start().try(`open "Two Pianists"`, "say bob alone")
	must.Do(t, os.Remove(filepath.Join(ann.home, "Two Pianists", "META")))
	ann.start().try(`open "Two Pianists"`)
	ann.AwaitStderr("bob: bob alone")
	bob.AwaitStderr("ann: ann alone")
	phone.start().try(`open "Two Pianists"`, "sync")

	want := []string{"ann: ann alone", "ann: one", "bob: bob alone", `bob: two \x1b[2J\tthree`}
	for _, c := range []*client{ann, bob, phone} {
		if got := c.posts(); !slices.Equal(slices.Sorted(slices.Values(got)), want) || got[0] != "ann: one" {
			t.Errorf("%s has %q", c.user, got)
		}
		if got := c.try("log", "members"); !slices.Equal(got, ann.try("log", "members")) {
			t.Errorf("%s differs from ann: %q", c.user, got)
		}
	}
	if members := ann.try("members"); !regexp.MustCompile(`^admin\tann\t` + ann.id + `\t\d+,\d+$`).MatchString(members[0]) {
		t.Errorf("members printed %q", members)
	}

	ann.try("promote bob", "demote "+bob.id, "remove bob", "say private")
	bob.AwaitStderr("not a member")
	if bob.try("sync"); slices.Contains(bob.posts(), "ann: private") {
		t.Error("a removed member got a new post")
	}
	ann.end()
	phone.end()
}

func TestARemovedMemberLearnsThatItIsOut(t *testing.T) {
	ann, bob, cy := start(t, "ann"), start(t, "bob"), start(t, "cy")
	ann.try("create R")
	ann.admit(bob)
	ann.admit(cy)
	cy.end()
	ann.try("remove bob", "remove "+cy.id, "say private")
	sayFails := regexp.MustCompile(`line \d+: "\w+" is not a member of the room: removed by "ann"`)
	// Bob is connected when he is removed, and cy is away.
	cy.start().try("open R")
	for _, c := range []*client{bob, cy} {
		c.AwaitStderr("you were removed from this room by ann")
		members := c.try("members")
		if len(members) == 0 || slices.ContainsFunc(members, func(line string) bool { return strings.Contains(line, c.id) }) {
			t.Errorf("the members at %s are %q", c.user, members)
		}
		c.try("say still here")
		c.Await("the error of say", func() bool { return sayFails.MatchString(c.Stderr()) })
		if posts := c.posts(); len(posts) > 0 {
			t.Errorf("%s has %q", c.user, posts)
		}
	}
	ann.end()
	// Nobody is left to tell him, so he knows it from his own log.
	bob.Kill()
	bob.start().try("open R")
	bob.AwaitStderr("you were removed from this room by ann")
}

func TestKilledWhilePostingLosesNothingConfirmed(t *testing.T) {
	ann := start(t, "ann")
	ann.try("create R")
	for i := range 400 {
		ann.Type(fmt.Sprint("say ", i), "id")
	}
	ann.AwaitLines(30)
	ann.Kill()
	confirmed := len(ann.Lines()) - 2
	ann.start().try("open R")
	posts := ann.posts()
	for i := range max(confirmed, len(posts)) {
		if i >= len(posts) || posts[i] != fmt.Sprint("ann: ", i) {
			t.Fatalf("of %d confirmed posts, the log has %q", confirmed, posts)
		}
	}
	ann.end()
}

func TestRelaySeesNothing(t *testing.T) {
	tap := proctest.NewTap(t)
	ann, bob := start(t, "annabel", "-advertise", tap.Addr()), start(t, "roberta")
	tap.Forward(ann.Addr())
	path := filepath.Join(t.TempDir(), "score.bin")
	must.Do(t, os.WriteFile(path, bytes.Repeat([]byte("pianissimo"), 1000), 0o600))
	ann.try("create Pianists", "say pianissimo", sendCommand(path))
	ann.admit(bob)
	bob.expectFile(path)
	captured := tap.Captured()
	for _, secret := range []string{"pianissimo", "Pianists", "annabel", "roberta", "score.bin"} {
		if len(captured) < 10_000 || bytes.Contains(captured, []byte(secret)) {
			t.Errorf("the relay saw %d bytes, and must not see %q", len(captured), secret)
		}
	}
}

func TestClearFailures(t *testing.T) {
	useRealLogin(t)
	ann, eve := start(t, "ann"), start(t, "eve")
	invitation := ann.try("create R", "invite ann")[0]
	for _, c := range []struct {
		who           *client
		command, want string
	}{
		{eve, "say hello", "no room is open"},
		{eve, "open R", `no room is called "R"`},
		{eve, "join " + invitation[:40], "cut short or mistyped"},
		{eve, "join " + invitation, `"eve" is not a member`},
		{ann, "invite 12ab", "128 hex digits"},
		{ann, "demote ann", "last admin"},
		{ann, "say " + strings.Repeat("x", 70_000), "the limit is 65536"},
		{ann, "send " + filepath.ToSlash(ann.home), "not a regular file"},
		{ann, "save nothing x", `nobody has posted "nothing"`},
	} {
		c.who.try(c.command)
		c.who.AwaitStderr(c.want)
	}
	refused := func(p *proctest.Process, want string) {
		t.Helper()
		if status := p.Wait(); status != 1 || !strings.Contains(p.Stderr(), want) {
			t.Errorf("status %d, want %q in %s", status, want, p.Stderr())
		}
	}
	refused(ann.spawn(password), "in use by another process")
	ann.Kill()
	refused(ann.spawn("mistyped"), "wrong username or password")
	eve.try("join " + invitation)
	eve.CloseInput()
	refused(eve.Process, "unreachable")
	for _, args := range [][]string{{}, {"-home", ann.home, "-user", "ann", "-peerjs", "ws://127.0.0.1:1", "-listen", ":0"}} {
		if p, status := proctest.Run(t, "", args...); status != 2 {
			t.Errorf("%q: status %d\n%s", args, status, p.Stderr())
		}
	}
}

func testFileOutlivesItsAuthor(t *testing.T, size int64, done func(*client)) {
	ann, bob, cy := start(t, "ann"), start(t, "bob"), start(t, "cy")
	for _, c := range []*client{ann, bob, cy} {
		c.Patience = 10 * time.Minute
	}
	path := writeRandom(t, size)
	ann.try("create R")
	ann.admit(bob)
	ann.admit(cy)
	cy.end()
	ann.try(sendCommand(path))
	bob.expectFile(path)
	done(ann)
	ann.end()
	cy.start().Patience = bob.Patience
	cy.try("open R")
	cy.expectFile(path)
	done(bob)
	done(cy)
}

func TestFileOutlivesItsAuthor(t *testing.T) { testFileOutlivesItsAuthor(t, 1<<20+1, func(*client) {}) }

func TestGibibyteInLittleMemory(t *testing.T) {
	useRealLogin(t)
	proctest.Long(t)
	testFileOutlivesItsAuthor(t, 1<<30, func(c *client) {
		// Argon2's 64 MiB are freed before the transfer, so they are not added on.
		if t.Logf("%s had at most %d MiB resident", c.user, c.PeakMemory()>>20); c.PeakMemory() > 128<<20 {
			t.Error("that is too much")
		}
	})
}

func TestPeerJSAcrossARestartOfTheServer(t *testing.T) {
	server := peerserver.Start(t)
	ann, bob := start(t, "ann", "-peerjs", server.URL), start(t, "bob", "-peerjs", server.URL)
	path := writeRandom(t, 10<<20)
	ann.try("create R", "say one", sendCommand(path))
	ann.admit(bob)
	bob.expectFile(path)

	server.Stop()
	bob.try("say two")
	ann.AwaitStderr("bob: two")

	// A new link needs ann to have registered again by herself.
	server.Restart()
	bob.end()
	ann.try("say three")
	bob.start().try("open R")
	bob.AwaitStderr("ann is here")
	bob.try("sync")
	if got := bob.posts(); !slices.Equal(got, []string{"ann: one", "bob: two", "ann: three"}) {
		t.Errorf("bob has %q", got)
	}
	ann.end()
	bob.end()
}

func TestAnAdminIsInvitedAndItsGuestJoinsWhileItIsAway(t *testing.T) {
	ann, bob, cy := start(t, "ann", "-v"), start(t, "bob"), start(t, "cy")
	ann.try("create R", "say one", "say two")
	bob.try("join " + ann.try("invite-admin " + bob.id)[0])
	invitation := bob.try("invite " + cy.id)[0]
	bob.end()
	cy.try("join "+invitation, "say three")
	if got := cy.try("log 1"); len(got) != 1 || !strings.HasSuffix(got[0], "\tcy\tthree") {
		t.Errorf("log 1 printed %q", got)
	}
	if got := strings.Join(cy.try("log"), "\n"); !strings.Contains(got, "[ADD_ADMIN bob]") {
		t.Errorf("the log is:\n%s", got)
	}
	ann.AwaitStderr("suthsung.peer_unreachable")
	cy.end()
}
