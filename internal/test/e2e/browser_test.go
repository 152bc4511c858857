package e2e

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

var screenshots = flag.String("screenshots", "", "a folder to keep pictures of the pages in")

// unneededFeatures are chromedp's defaults, and the parts of Chromium's own window that take seconds of CPU time to load.
const unneededFeatures = "Translate,BlinkGenPropertyTrees,SpareRendererForSitePerProcess," +
	"InitialWebUI,PreloadTopChromeWebUI,WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIReloadButton"

// A browser is a headless Chromium that can reach only loopback.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) *browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testrig.Need(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"),
		chromedp.Flag("disable-features", unneededFeatures), chromedp.Flag("disable-software-rasterizer", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.WSURLReadTimeout(2*time.Minute))
	ctx, stopTimer := context.WithTimeout(context.Background(), 5*time.Minute)
	ctx, stopBrowser := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	messages, heard := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(heard)
		for message, err := range messages {
			if err != nil {
				return
			}
			if message.IsException() || message.Source == "security" {
				t.Errorf("the console says: %s", message)
			}
		}
	}()
	t.Cleanup(func() {
		closeTab()
		stopBrowser()
		stopTimer()
		<-heard
	})
	return &browser{t, ctx}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// eval gives "" while one page makes way for the next.
func (b *browser) eval(expression string) string {
	text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string](expression))
	return text
}

func (b *browser) await(text string) {
	b.t.Helper()
	poll(b.t, "the page says "+text, func() bool {
		return strings.Contains(b.eval(`document.readyState == "complete" ? document.body.innerText : ""`), text)
	})
}

func (b *browser) answer(link, button string) {
	b.t.Helper()
	b.do(chromedp.Navigate(link), chromedp.Click(chromedp.CSS(button)))
}

// look checks that the page fits a phone and a desktop, and that its address is clean.
func (b *browser) look(name string) {
	b.t.Helper()
	if address := b.eval("location.href"); !strings.HasSuffix(address, "/callback") {
		b.t.Errorf("the address bar shows %s", address)
	}
	b.atEachWidth(name, func() {})
}

// atEachWidth checks that the page fits a phone and a desktop, and calls check at both.
func (b *browser) atEachWidth(name string, check func()) {
	b.t.Helper()
	for _, width := range []int64{360, 1280} {
		b.do(chromedp.EmulateViewport(width, 640))
		if check(); b.eval("String(document.documentElement.scrollWidth <= innerWidth)") != "true" {
			b.t.Errorf("the page %s is wider than %d pixels", name, width)
		}
		if *screenshots != "" {
			picture := testrig.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
			if err := os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)), picture, 0o600); err != nil {
				b.t.Fatal(err)
			}
		}
	}
}

func TestBrowserGoesFromALinkToAWorkingCall(t *testing.T) {
	runAlone(t)
	for name, company := range map[string]string{"v2": "Example Company", "v1": "example.harvestapp.com"} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{V1: name == "v1"}, testrig.AnyRedis)
			b := newBrowser(t)
			p, _ := f.ingress()
			for _, flow := range []string{"code", "implicit"} {
				user := flow + "-user"
				link := f.link(user, "--flow", flow)
				b.answer(link, "#deny")
				b.await("Access was not granted")
				b.look("denied")
				b.do(chromedp.Reload())
				b.await("cannot be finished here")

				b.answer(link, "#allow")
				b.await("bob@example.com")
				b.await(company)
				b.look("connected")
				b.do(chromedp.Reload())
				b.await("You are already connected")
				p.me(user).is("bob")
				if stored := f.stored(user); (stored.RefreshToken != "") != (flow == "code") || stored.ExpiresAt.IsZero() {
					t.Errorf("the %s flow stored the wrong kind of grant", flow)
				}
			}
			for _, entry := range testrig.Must(chromedp.Run(b.ctx, chromedp.NavigationEntries())).Entries {
				f.responses[entry.URL] = true
			}
		})
	}
}

func TestBrowserChoosesAnAccountAndReturnsToTheApplication(t *testing.T) {
	runAlone(t)
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	b := newBrowser(t)
	p, _ := f.ingress()
	application := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "Back at the application, from %q", r.Referer())
	}))
	defer application.Close()
	const markup = `<img src=x onerror="document.title='run'"> & Sons`
	f.harvest.LogIn("bob", fake.DefaultAccount, fake.Account{ID: 7, Name: "Only Forecast", Product: "forecast"},
		fake.Account{ID: 8, Name: markup, Product: "harvest"}, fake.Account{ID: 9, Name: strings.Repeat("Long", 20), Product: "harvest"})

	b.answer(f.link("alice", "--flow", "implicit", "--return-to", application.URL), "#allow")
	b.await(markup)
	if b.look("choose"); b.eval(`String([document.images.length, document.querySelectorAll("button").length])`) != "0,3" {
		t.Error("the page has other than three accounts, as text")
	}
	b.do(chromedp.Click(chromedp.CSS(`button[value="8"]`)))
	b.await(`Back at the application, from ""`)
	if p.me("alice").is("bob"); f.stored("alice").AccountID != "8" {
		t.Errorf("account %q was stored", f.stored("alice").AccountID)
	}
}

func TestBrowserConnectsThroughTheSandbox(t *testing.T) {
	runAlone(t)
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	b := newBrowser(t)
	sandbox := f.listening(f.launch("harvest-sandbox", "", nil))
	b.answer(regexp.MustCompile(`http://\S+/connect/\S+`).FindString(sandbox.Output.String()), "#allow")
	b.await("bob@example.com")
	sandbox.me("bob").is("bob")
}
