package api_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"sm-agent/fleet/internal/api"
	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/limit"
	"sm-agent/fleet/internal/server"
)

func TestMain(m *testing.M) { ft.Main(m) }

// site is a World behind a real server.
type site struct {
	*ft.World
	address string
}

// onSite runs a test on each database. The calls have no rate limit unless adjust sets one.
func onSite(t *testing.T, adjust func(*server.Config), test func(*testing.T, *site)) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w := ft.NewWorld(t, database)
		w.Config.Limits.Calls = limit.Rate{Burst: 1}
		if adjust != nil {
			adjust(&w.Config)
		}
		test(t, &site{w, w.Serve()})
	})
}

type answer struct {
	status int
	header http.Header
	body   string
}

// do makes a call such as "GET /units". A path with two slashes first is outside the API. headers are names and values.
func (s *site) do(token, call, body string, headers ...string) answer {
	s.T.Helper()
	method, path, _ := strings.Cut(call, " ")
	if !strings.HasPrefix(path, "//") {
		path = "/" + api.Prefix + path
	}
	req := ft.Must(http.NewRequest(method, "http://"+s.address+path[1:], strings.NewReader(body)))
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	for header := range slices.Chunk(headers, 2) {
		req.Header.Set(header[0], header[1])
	}
	res, err := http.DefaultTransport.RoundTrip(req)
	ft.Check(s.T, err)
	defer res.Body.Close()
	return answer{res.StatusCode, res.Header, string(ft.Must(io.ReadAll(res.Body)))}
}

func (s *site) want(status int, token, call, body string, headers ...string) answer {
	s.T.Helper()
	got := s.do(token, call, body, headers...)
	if got.status != status {
		s.T.Fatalf("%s: got %d %s, want %d", call, got.status, got.body, status)
	}
	return got
}

// user returns the API token of a new user, whose password is none.
func (s *site) user(name string, role core.Role, owner int64) string {
	a := core.Actor{Name: name, Role: role}
	insert := s.DB.Writer.Rebind(`INSERT INTO users (name, role, owner_id, password_hash, must_change)
		VALUES (?, ?, nullif(?, 0), '', FALSE) RETURNING id`)
	ft.Check(s.T, s.DB.Writer.Get(&a.ID, insert, name, role, owner))
	return ft.Must(s.AddToken(s.Ctx, a, core.Token{Name: "test"})).Secret
}

// dump returns each row of the fleet as text.
func (s *site) dump() string {
	query := "SELECT name FROM sqlite_master WHERE type = 'table'"
	if s.DB.Pool != nil {
		query = "SELECT CAST(tablename AS TEXT) FROM pg_tables WHERE schemaname = 'public'"
	}
	var tables, lines []string
	ft.Check(s.T, s.DB.Select(s.Ctx, &tables, query))
	for _, table := range tables {
		if strings.HasPrefix(table, "river") || strings.HasPrefix(table, "sqlite") {
			continue
		}
		rows := ft.Must(s.DB.Rows(s.Ctx, "SELECT * FROM "+table))
		for rows.Next() {
			lines = append(lines, fmt.Sprintln(table, ft.Must(rows.SliceScan())))
		}
		ft.Check(s.T, rows.Err())
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

// operation is a route of the OpenAPI file.
type operation struct {
	call        string
	Parameters  []struct{ Name, In string }
	RequestBody *struct{}
}

// operations has those that delete last, and parts before wholes, so that each finds what it needs.
func (s *site) operations() (all []operation) {
	var spec struct {
		Paths map[string]map[string]operation
	}
	ft.Check(s.T, json.Unmarshal([]byte(s.want(200, "", "GET /openapi.json", "").body), &spec))
	paths := slices.SortedFunc(maps.Keys(spec.Paths), func(a, b string) int { return cmp.Or(len(b)-len(a), cmp.Compare(a, b)) })
	for _, method := range []string{"get", "put", "patch", "post", "delete"} {
		for _, path := range paths {
			if op, has := spec.Paths[path][method]; has {
				op.call = strings.ToUpper(method) + " " + path
				all = append(all, op)
			}
		}
	}
	if len(all) < 80 {
		s.T.Fatalf("only %d routes", len(all))
	}
	return all
}
