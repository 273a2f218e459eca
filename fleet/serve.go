package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"strings"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/limit"
	"sm-agent/fleet/internal/server"
)

type serving struct {
	*server.Config
	listen, metricsListen string
	apiRate               int
}

func serve(flags *flag.FlagSet) action {
	s := &serving{Config: dataFlags(flags)}
	flags.StringVar(&s.listen, "listen", "127.0.0.1:8080", "The `ADDR` for devices, the pages and the API")
	flags.StringVar(&s.metricsListen, "metrics-listen", "", "An `ADDR` at which /metrics needs no token")
	flags.StringVar(&s.PublicURL, "public-url", "", "The `URL` by which devices and browsers reach the server. Without it, each request tells")
	flags.StringVar(&s.TLSCert, "tls-cert", "", "A PEM `FILE` with the certificate chain, which is read again when it is renewed")
	flags.StringVar(&s.TLSKey, "tls-key", "", "A PEM `FILE` with its key")
	flags.Var((*networks)(&s.TrustedProxies), "trusted-proxies", "A `LIST` of addresses and networks whose X-Forwarded-For is believed")
	flags.Var((*size)(&s.MaxArtifact), "max-artifact", "The `SIZE` of the largest file that can be uploaded")
	flags.IntVar(&s.apiRate, "api-rate", int(time.Second/s.Limits.Calls.Every), "Allow each user `N` calls a second, and 10 N at once")
	flags.DurationVar(&s.PollInterval, "poll-interval", s.PollInterval, "The `TIME` that devices are told to sleep")
	flags.DurationVar(&s.ReviewInterval, "review-interval", s.ReviewInterval, "The longest `TIME` between two reviews of a running campaign")
	return s.run
}

func (s *serving) check() error {
	s.PublicURL = strings.TrimRight(s.PublicURL, "/")
	public, err := url.Parse(s.PublicURL)
	switch {
	case s.PublicURL != "" && (err != nil || s.PublicURL != "http://"+public.Host && s.PublicURL != "https://"+public.Host):
		return misuse("--public-url must be http://HOST or https://HOST, with a port if need be and no path")
	case !isAddress(s.listen), s.metricsListen != "" && !isAddress(s.metricsListen):
		return misuse("--listen and --metrics-listen must be HOST:PORT or :PORT")
	case (s.TLSCert == "") != (s.TLSKey == ""):
		return misuse("--tls-cert and --tls-key go together")
	case s.PollInterval < time.Second || s.PollInterval >= 24*time.Hour: // DDI has it as HH:MM:SS
		return misuse("--poll-interval must be at least 1s, and less than 24h")
	case s.ReviewInterval < 100*time.Millisecond:
		return misuse("--review-interval must be at least 100ms")
	case s.apiRate < 1 || s.apiRate > 1e6:
		return misuse("--api-rate must be from 1 to 1000000")
	}
	return checkData(s.Config)
}

func isAddress(text string) bool {
	_, _, err := net.SplitHostPort(text)
	return err == nil
}

func (s *serving) run(ctx context.Context, _ string, out io.Writer) error {
	if err := s.check(); err != nil {
		return err
	} else if s.Database != "" && s.Artifacts == "" {
		slog.Warn("artifacts are kept in the data directory; replicas must share that, or be given --artifacts")
	}
	s.Limits.Calls = limit.Rate{Burst: 10 * s.apiRate, Every: time.Second / time.Duration(s.apiRate)}
	return withLockedFleet(ctx, *s.Config, func(fleet *core.Fleet) error { return s.serve(ctx, fleet, out) })
}

func (s *serving) serve(ctx context.Context, fleet *core.Fleet, out io.Writer) error {
	replica, err := server.New(ctx, fleet, *s.Config)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", s.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	if s.metricsListen != "" {
		metrics, err := net.Listen("tcp", s.metricsListen)
		if err != nil {
			return err
		}
		defer metrics.Close()
		replica.AddMetricsListener(metrics)
		fmt.Fprintf(out, "Metrics are at http://%s/metrics\n", metrics.Addr())
	}
	// This comes last, so that a start that fails does not use up the password.
	if password, err := fleet.FirstAdmin(ctx); err != nil {
		return err
	} else if password != "" {
		printLogin(out, "admin", password)
	}
	fmt.Fprintf(out, "sm-fleet %s is listening on %s\n", version, listener.Addr())
	return replica.Serve(ctx, listener)
}

func printLogin(out io.Writer, name, password string) {
	fmt.Fprintf(out, "Log in as %s with the one-time password %s\n", name, password)
}
