package console

import (
	"fmt"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/internal/traffic/usage"
)

func TestChartStacksOneAccountsCallersAgainstItsQuota(t *testing.T) {
	chartOf := func(account string, quota float64) string {
		all := []*usage.Series{{Row: usage.Row{Account: "user:alice", Caller: "lone", Calls: 3}, ByMinute: [usage.Minutes]int32{3}}}
		for i := range 8 {
			all = append(all, &usage.Series{Row: usage.Row{Account: "7", Caller: fmt.Sprint("job", i), Calls: 30, Refusals: 1}, ByMinute: [usage.Minutes]int32{59: 30}})
		}
		var page strings.Builder
		testrig.Must(0, quotaPanel(all, account, quota).Render(&page))
		return page.String()
	}
	for page, wanted := range map[string][]string{
		chartOf("", 24000): {
			"Account 7 has used 1.0% of its quota, which is 400 calls a minute", `viewBox="0 -400 600 400"`,
			`x="591" y="-60" width="8" height="30"><title>job1`, `x="591" y="-240" width="8" height="90"><title>3 other callers`, "<td>90</td><td>0.4%</td><td>3</td>",
		},
		chartOf("user:alice", 24000): {`viewBox="0 -10 600 10"`, `x="1" y="-3"`},
		chartOf("unknown", 0):        {"Account 7 had 240 calls", `viewBox="0 -250 600 250"`},
	} {
		for _, want := range wanted {
			if !strings.Contains(page, want) {
				t.Errorf("%s is not in %s", want, page)
			}
		}
	}
}
