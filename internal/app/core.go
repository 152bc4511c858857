package app

import (
	"io"
	"log/slog"

	"harvest-proxy/internal/settings"
	"harvest-proxy/metrics"
)

// A core has the parts that need neither Redis nor Harvest: the settings, the log and the metrics.
type core struct {
	// Settings are as they were at the start.
	Settings *settings.Settings
	Log      *slog.Logger

	// live has the settings as their files have them now.
	live      *settings.Live
	metrics   *metrics.Metrics
	logOutput *LogOutput
}

func newCore(s *settings.Settings, logs io.Writer) *core {
	c := &core{Settings: s, live: settings.NewLive(s), metrics: metrics.New(Version()), logOutput: NewLogOutput(logs)}
	c.openLog()
	return c
}
