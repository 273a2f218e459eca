package fleet

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/url"
	"os"
	"slices"

	"sm-agent/agent/host"
	"sm-agent/agent/settings"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
)

const tokenNote = "fleet-token"

func (f *front) loadToken() {
	authorization := ""
	switch s := &f.settings; {
	case s.Token != "":
		authorization = "TargetToken " + s.Token
	case s.GatewayToken != "":
		authorization = "GatewayToken " + s.GatewayToken
	default:
		if token := jsonx.Root(f.host.Store.Note(tokenNote)).String("token"); token != "" {
			authorization = "TargetToken " + token
		}
	}
	f.locked(func() { f.authorization = authorization })
}

// makeToken stores a new token before it is used. If the device lost a token that a server knows, it would be locked out.
func (f *front) makeToken() error {
	if f.authorization != "" { // only this goroutine writes it
		return nil
	}
	token := rand.Text()
	if err := f.host.Store.SaveNote(tokenNote, jsonx.Marshal(func(w *jsonx.Writer) { w.String("token", token) })); err != nil {
		return fmt.Errorf("the device's token cannot be stored: %w", err)
	}
	f.locked(func() { f.authorization = "TargetToken " + token })
	return nil
}

// credentials is a host.Login.
func (f *front) credentials(ctx context.Context, u *url.URL, _ bool) (authorization string, _ error) {
	if f.serversFor(ctx, u) != nil {
		f.locked(func() { authorization = f.authorization })
	}
	return authorization, nil
}

func (f *front) tlsFiles() settings.TLS {
	return settings.TLS{CA: f.settings.CA, Cert: f.settings.Cert, Key: f.settings.Key}
}

// refreshCredentials takes in the tokens, proxy and certificates that have changed on disk, and closes the connection that has the old ones.
func (s *session) refreshCredentials() {
	if sum := sumFiles(s.host.Settings.Config); sum != s.settingsSum && sum != sumFiles() { // it is empty while it is being written
		s.settingsSum = sum
		s.rereadSettings()
	}
	if sum := sumFiles(s.settings.CA, s.settings.Cert, s.settings.Key); sum != s.tlsSum {
		// While only one file of a pair has been replaced, the old connection is the one that works.
		if _, err := s.connection.TLS(host.Fleet, s.tlsFiles()); err == nil {
			s.tlsSum = sum
			s.connections.Close()
		}
	}
}

// rereadSettings leaves a file to a reload if it is wrong, names other servers or another device, or has lost
// its token. That may be half written, and a token that the agent made up instead would be refused.
func (s *session) rereadSettings() {
	all := s.host.Settings.Reread()
	if all == nil || !slices.Equal(all.Fleet.URLs, s.settings.URLs) || all.DeviceID != s.host.Settings.DeviceID {
		return
	}
	next, now := &all.Fleet, &s.settings
	if next.Token+next.GatewayToken == "" && now.Token+now.GatewayToken != "" {
		return
	} else if next.Token == now.Token && next.GatewayToken == now.GatewayToken && next.ProvisioningToken == now.ProvisioningToken && next.Proxy == now.Proxy {
		return
	}
	logx.Infof("%s: the settings file has a new token or proxy, which is used from now on", name)
	s.locked(func() {
		now.Token, now.GatewayToken, now.ProvisioningToken, now.Proxy = next.Token, next.GatewayToken, next.ProvisioningToken, next.Proxy
	})
	s.loadToken()
	s.connections.Close()
}

// sumFiles returns a digest of the files' content. Their times could miss a change, since the clock may be wrong.
func sumFiles(paths ...string) string {
	sum, buffer := sha256.New(), make([]byte, 1024)
	for _, path := range paths {
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
			continue
		} else if f, err := os.Open(path); err == nil {
			_, _ = io.CopyBuffer(sum, io.LimitReader(f, 1<<20), buffer) // whoever uses the file reports the error
			f.Close()
		}
	}
	return string(sum.Sum(nil))
}
