package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// axeSource returns the accessibility checker, which is a file of the package axe-core.
func axeSource(t *testing.T) string {
	t.Helper()
	source, err := os.ReadFile(os.Getenv("AXE_CORE"))
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatalf("AXE_CORE must name axe.min.js: %v", err)
	} else if err != nil {
		t.Skip("this test needs the path of axe-core's axe.min.js in AXE_CORE")
	}
	return string(source)
}

// inspect checks the page for accessibility and fit, in light and dark, on a phone and on a desktop.
func (b *browser) inspect(name, axe string) {
	b.t.Helper()
	b.eval(axe + `;""`)
	// Looking for more styles would make the checker send requests, which the page's policy forbids.
	const check = `axe.run({preload: false}).then(r => r.passes.length < 10 ? "too few rules ran" : r.violations.map(v => v.id + " at " + v.nodes[0].html).join("\n"))`
	for _, scheme := range []string{"dark", "light"} {
		testrig.Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		}))
		b.atEachWidth(name+"-"+scheme, func() {
			if faults := testrig.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](check, chromedp.EvalAwaitPromise))); faults != "" {
				b.t.Errorf("the page %s, in %s, is not accessible: %s", name, scheme, faults)
			}
		})
	}
}

// click waits for the next page, which must say text.
func (b *browser) click(selector, text string) {
	b.t.Helper()
	testrig.Must(chromedp.RunResponse(b.ctx, chromedp.Click(chromedp.CSS(selector))))
	b.await(text)
}

// reloadUntil waits for a change that was not made in the console. After a slow scan of the grants, the
// console shows that scan for a while, and only a request for a page starts the next.
func (b *browser) reloadUntil(address, text string) {
	b.t.Helper()
	poll(b.t, address+" says "+text, func() bool {
		b.do(chromedp.Navigate(address))
		b.await("Sign out")
		return strings.Contains(b.eval("document.body.innerText"), text)
	})
}

func (b *browser) fill(selector, value string) {
	b.t.Helper()
	b.do(chromedp.SetValue(chromedp.CSS(selector), value))
}

func (b *browser) signIn(address, token string) {
	b.t.Helper()
	b.do(chromedp.Navigate(address))
	b.fill("#token", token)
	b.click("main button", "Grants by state")
}

func (b *browser) wantUsers(want string) {
	b.t.Helper()
	if got := b.eval(`[...document.querySelectorAll(".grants tbody th")].map(cell => cell.innerText).join(" ")`); got != want {
		b.t.Errorf("the page lists %q, want %q", got, want)
	}
}

func TestBrowserFindsWhoMustReconnectInTheSandboxsConsole(t *testing.T) {
	runAlone(t)
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	b, axe := newBrowser(t), axeSource(t)
	sandbox := f.listening(f.launch("harvest-sandbox", "", nil))
	b.signIn(captures(`console is at (\S+)`, sandbox.Output.String())[0], captures(`Sign in with (\S+)`, sandbox.Output.String())[0])
	// On a busy machine, the first page can come before the grants have been counted.
	b.reloadUntil(sandbox.ops+"/console/", "45\nActive")
	for _, text := range []string{"1\nRefresh failing", "3\nNeeds reauthorization", "Account 654321 has used", "warehouse-sync"} {
		b.await(text)
	}
	b.inspect("console-overview", axe)
	poll(t, "the sample callers call", func() bool { return sandbox.metric(`caller_calls_total{caller="timesheets"}`) > 0 })

	b.click(`nav a[href$=grants]`, "1 to 25 of 49 grants")
	b.inspect("console-grants", axe)
	b.click(`a[rel=next]`, "26 to 49 of 49 grants")
	b.click(`[aria-label="Refresh now: sales-2"]`, "The grant of sales-2 was refreshed.")
	b.await("26 to 49")
	b.fill("#q", "SALES-2@example studio")
	b.click(`[role=search] button`, "1 to 1 of 1 grant")
	b.wantUsers("sales-2")

	b.click(`nav a`, "Grants by state")
	b.click(`.tiles .needs_reauthorization`, "1 to 3 of 3 grants")
	b.wantUsers("design-4 finance-2 sales-7")
	b.click(`[aria-label="Refresh now: design-4"]`, "Send the person a connect link")
	b.click(`.back a`, "1 to 3")
	b.click(`[aria-label="Delete: sales-7"]`, "Delete the grant of sales-7?")
	b.inspect("console-delete", axe)
	b.click(`main button`, "The grant of sales-7 was deleted.")
	b.wantUsers("design-4 finance-2")

	b.click(`[aria-label="Get a connect link: design-4"]`, "Send it privately")
	b.inspect("console-link", axe)
	back := b.eval(`document.querySelector(".back a").href`)
	b.answer(b.eval(`document.querySelector("code").innerText`), "#allow")
	b.await("bob@example.com")
	b.reloadUntil(back, "1 to 1 of 1 grant")
	b.wantUsers("finance-2")
	b.click(`header button`, "Admin token")
	b.do(chromedp.Navigate(back))
	b.await("Admin token")
}

func TestBrowserSeesAnEmptyConsoleOddNamesAndAnOutage(t *testing.T) {
	runAlone(t)
	f := newFixture(t, fake.Options{}, realRedis)
	b, axe := newBrowser(t), axeSource(t)
	p := f.adminPod()
	b.do(chromedp.Navigate(p.ops + "/console"))
	b.fill("#token", "wrong")
	b.click("main button", "That is not the admin token")
	b.inspect("console-sign-in", axe)
	b.signIn(p.ops+"/console/", adminToken)
	b.await("No calls were made")
	b.inspect("console-overview-empty", axe)
	b.click(`nav a[href$=grants]`, "Nobody is connected yet")
	b.inspect("console-grants-empty", axe)
	b.fill("#user", "alice")
	b.click(`form:has(#user) button`, "Set PROXY_PUBLIC_URL")

	const markup, odd = `<img src=x onerror="document.title='run'"> & Sons`, "o'a/b?c#d&e=f+ü"
	long := strings.Repeat("Long", 60)
	f.put(odd, f.harvest.Authorize(markup, fake.Account{ID: 8, Name: "</small><script>alert(1)</script>", Product: "harvest"}))
	f.put(long, f.harvest.Authorize(long))
	f.command(0, "", "grants", "refresh", long)
	f.redis.Do("SET", grantKey("damaged"), "{")
	b.click(`.back a`, "Sign out")
	b.reloadUntil(b.eval("location.href"), "1 to 3 of 3")
	b.click(`[aria-label="Refresh now: `+odd+`"]`, "The grant of "+odd+" was refreshed")
	b.await(markup + " Example")
	b.inspect("console-grants-odd", axe)
	b.fill("#q", markup)
	b.click(`[role=search] button`, "1 to 1 of 1")
	if b.wantUsers(odd); b.eval(`String(document.querySelectorAll("img, script").length)`) != "0" {
		t.Error("a name has become markup")
	}
	f.responses[b.eval("document.documentElement.outerHTML + document.cookie")] = true

	// Another port of the same host is the hardest case, since the browser sends the cookie along.
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s/console/delete?user=damaged"><button>Go</button></form>`, p.ops)
	}))
	defer other.Close()
	b.do(chromedp.Navigate(other.URL))
	if b.click("button", "came from another site"); f.raw("damaged") == "" {
		t.Error("another site has deleted a grant")
	}

	f.redis.Kill()
	b.reloadUntil(p.ops+"/console/", "Redis cannot be reached")
	b.inspect("console-overview-outage", axe)
	b.click(`nav a[href$=grants]`, "Sign out")
	b.reloadUntil(b.eval("location.href"), "The grants cannot be listed")
	b.inspect("console-grants-outage", axe)
}
