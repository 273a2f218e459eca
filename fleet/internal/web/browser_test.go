package web_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// chromium is shared. Each tab has cookies of its own.
var chromium context.Context

func TestMain(m *testing.M) {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.DisableGPU,
		chromedp.WSURLReadTimeout(2*time.Minute),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	allocator, free := chromedp.NewExecAllocator(context.Background(), options...)
	defer free()
	var stop func()
	chromium, stop = chromedp.NewContext(allocator)
	defer stop()
	if err := chromedp.Do(chromium); err != nil {
		panic(fmt.Sprint("these tests need chromium: ", err))
	}
	m.Run()
}

// site is a world that is being served.
type site struct {
	*ft.World
	url string
}

func newSite(t *testing.T) site {
	t.Parallel()
	return serve(ft.NewWorld(t, ""))
}

func serve(w *ft.World) site { return site{w, "http://" + w.Serve()} }

const password = "a password for tests"

// session returns that of a new user.
func (s site) session(name string, role core.Role, owner core.Actor) string {
	once := ft.Must(s.AddUser(s.Ctx, s.Admin, core.NewUser{Name: name, Role: role, OwnerID: owner.OwnerID}))
	return ft.Must(s.ChangePassword(s.Ctx, core.Actor{ID: once.ID, Name: name, OwnerID: owner.OwnerID}, once.Secret, password))
}

// tab fails its test if a page logs an error, or asks anything of another server.
type tab struct {
	t   *testing.T
	ctx context.Context
	url string

	mu sync.Mutex
	// refusals is how many calls the test has the server refuse. The browser logs each.
	refusals int
	faults   []string
}

func (s site) tab(t *testing.T) *tab {
	ctx, cancel := chromedp.NewContext(chromium, chromedp.WithNewBrowserContext())
	b := &tab{t: t, ctx: ctx, url: s.url}
	b.do(chromedp.EmulateViewport(1360, 900))
	messages, requests := chromedp.Console(ctx), chromedp.Events(ctx, network.RequestWillBeSent)
	var watchers sync.WaitGroup
	watchers.Go(func() {
		for m, err := range messages {
			if err == nil && (m.Type == "error" || m.Type == chromedp.ConsoleException) {
				b.fault(m.Text + " at " + m.URL)
			}
		}
	})
	watchers.Go(func() {
		for e, err := range requests {
			// The browser draws the icons of its own controls from data: URLs.
			if err == nil && !strings.HasPrefix(e.Request.URL, s.url+"/") && !strings.HasPrefix(e.Request.URL, "data:") {
				b.fault("a request for " + e.Request.URL)
			}
		}
	})
	t.Cleanup(func() {
		cancel()
		if watchers.Wait(); b.faults != nil {
			t.Error(strings.Join(b.faults, "\n"))
		}
	})
	return b
}

// as returns a tab in which a new user has logged in.
func (s site) as(t *testing.T, role core.Role, owner core.Actor) *tab {
	b, session := s.tab(t), s.session(strings.TrimPrefix(owner.OwnerName+"-"+string(role), "-"), role, owner)
	ft.Must(chromedp.Call(b.ctx, network.SetCookie, network.SetCookieParams{Name: "sm_fleet_session", Value: session, URL: s.url}))
	return b
}

func (b *tab) fault(text string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.refusals > 0 && strings.Contains(text, "responded with a status of 4") {
		b.refusals--
	} else {
		b.faults = append(b.faults, text)
	}
}

func (b *tab) expectRefusal() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refusals++
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ft.Check(b.t, chromedp.Do(b.ctx, steps...))
}

// finders look where a user could: in the open dialog if there is one, and at what is visible.
const finders = `const scope = [...document.querySelectorAll('dialog[open]')].pop() ?? document.body;
	const find = (selector, text) => [...scope.querySelectorAll(selector)].find(e => e.checkVisibility() && !e.disabled &&
		(e.ariaLabel ?? e.querySelector(':scope:is(label) > span')?.firstChild.data ?? e.textContent) === text);
	const control = label => find('label', label)?.control ?? find('input, select', label);`

// until waits for a script, which has its arguments in args, to return something true. It outlasts a change of page.
func (b *tab) until(script string, args ...string) {
	b.t.Helper()
	code := fmt.Sprintf("Boolean((args => {%s %s})(%s))", finders, script, ft.Must(json.Marshal(args)))
	var done bool
	var err error
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(25 * time.Millisecond) {
		if done, err = chromedp.Run(b.ctx, chromedp.Evaluate[bool](code)); done {
			return
		}
	}
	b.t.Fatalf("%s\nwith %q has not come true (%v). The page says:\n%s", script, args, err,
		b.text(`document.body.innerText.replace(/\s+/g, ' ')`))
}

func (b *tab) text(expression string) string {
	return ft.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](expression)))
}

const settled = `if (document.querySelector('[aria-busy=true]')) return false;`

func (b *tab) open(path string, args ...any) {
	b.t.Helper()
	b.do(chromedp.Navigate(b.url + fmt.Sprintf(path, args...)))
	b.until(settled + "return true")
}

// follow goes to a page as a link does, with no new load.
func (b *tab) follow(path string) {
	b.t.Helper()
	b.until(`const a = document.body.appendChild(document.createElement('a')); a.href = args[0]; a.click(); a.remove(); return true`, path)
	b.until(settled + "return true")
}

func (b *tab) press(labels ...string) {
	b.t.Helper()
	for _, label := range labels {
		b.until(settled+`const e = find('button, input', args[0]) ?? find('main a', args[0]) ?? find('a', args[0]) ?? control(args[0]);
			e?.focus(); e?.click(); return e`, label)
	}
}

// fill types in a field, or picks the last option whose text starts with value.
func (b *tab) fill(label, value string) {
	b.t.Helper()
	b.until(settled+`const e = control(args[0]);
		const value = e?.options ? [...e.options].findLast(o => o.text.startsWith(args[1]))?.value : args[1];
		if (!e || value === undefined) return false;
		e.value = value;
		return e.dispatchEvent(new Event('input', {bubbles: true}))`, label, value)
}

func (b *tab) attach(field, name, content string) {
	b.t.Helper()
	path := filepath.Join(b.t.TempDir(), name)
	ft.Check(b.t, os.WriteFile(path, []byte(content), 0o600))
	b.until(`return scope.querySelector(args[0])`, "dialog [name="+field+"]")
	b.do(chromedp.SetUploadFiles(chromedp.CSS("dialog [name="+field+"]"), []string{path}))
}

func (b *tab) see(texts ...string) {
	b.t.Helper()
	b.until(settled+`return args.every(text => scope.innerText.replace(/\s+/g, ' ').includes(text))`, texts...)
}

// submit presses a dialog's button, and waits for that dialog to close.
func (b *tab) submit(label string) {
	b.t.Helper()
	b.until(`return scope.open && (window.asked = scope)`)
	b.press(label)
	b.until(`return !asked.open`)
}

// shoot saves a picture if SM_FLEET_SCREENSHOTS names a directory.
func (b *tab) shoot(name string) {
	if dir := os.Getenv("SM_FLEET_SCREENSHOTS"); dir != "" {
		name = strings.NewReplacer("/", "-", "?", "-").Replace(b.t.Name()+" "+name) + ".png"
		ft.Check(b.t, os.WriteFile(filepath.Join(dir, name), ft.Must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot())), 0o600))
	}
}
