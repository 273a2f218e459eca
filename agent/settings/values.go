package settings

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"sm-agent/internal/text"
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

// parser checks a value and stores it.
type parser func(value string) error

func verbatim(field *string) parser {
	return func(v string) error {
		*field = v
		return nil
	}
}

// path makes the value absolute, since plugins run in another directory.
func path(field *string) parser {
	return func(v string) (err error) {
		if *field = v; v != "" {
			*field, err = filepath.Abs(v)
		}
		return err
	}
}

func pathOrNone(field *string) parser {
	return func(v string) error {
		if strings.EqualFold(v, "none") {
			v = ""
		}
		return path(field)(v)
	}
}

func word(field *string) parser {
	return func(v string) error {
		if *field = v; len(v) > 256 || strings.ContainsFunc(v, unicode.IsSpace) {
			return fmt.Errorf("%s must be one word, of at most 256 bytes", text.Quote(v))
		}
		return nil
	}
}

// hostName does not quote a value that may hold a password.
func hostName(field *string) parser {
	return func(v string) error {
		if strings.Contains(v, "@") {
			return errors.New("must not hold credentials")
		}
		return word(field)(v)
	}
}

func topicLevel(field *string) parser {
	return func(v string) error {
		if strings.ContainsAny(v, "/+#") {
			return fmt.Errorf("%s is part of a topic, and must not hold /, + or #", text.Quote(v))
		}
		return word(field)(v)
	}
}

// deviceTopicID stores device/NAME//. The trailing slashes are optional, since they are easily forgotten.
func deviceTopicID(field *string) parser {
	return func(v string) error {
		name, found := strings.CutPrefix(strings.TrimRight(v, "/"), "device/")
		if *field = "device/" + name + "//"; !found {
			return fmt.Errorf("%s must be device/NAME//", text.Quote(v))
		}
		return topicLevel(&name)(name)
	}
}

// topic refuses the agent's own request topics, where each event would cause another.
func topic(field *string) parser {
	return func(v string) error {
		if strings.ContainsAny(v, "+#") || strings.HasPrefix(v, "$") || strings.HasPrefix(v, "tedge/commands/") {
			return fmt.Errorf("%s must not hold + or #, or start with $ or tedge/commands/", text.Quote(v))
		}
		return word(field)(v)
	}
}

func choice(field *string, allowed ...string) parser {
	return func(v string) error {
		if *field = strings.ToLower(v); !slices.Contains(allowed, *field) {
			return fmt.Errorf("%s is not one of: %s", text.Quote(v), strings.Join(allowed, ", "))
		}
		return nil
	}
}

// either sets field if the value is the second of two words.
func either(field *bool, off, on string) parser {
	return func(v string) error {
		err := choice(&v, off, on)(v)
		*field = v == on
		return err
	}
}

func yesNo(field *bool) parser {
	return func(v string) error {
		v = strings.ToLower(v)
		if *field = slices.Contains([]string{"yes", "true", "on", "1"}, v); !*field && !slices.Contains([]string{"no", "false", "off", "0"}, v) {
			return fmt.Errorf("%s is not yes or no", text.Quote(v))
		}
		return nil
	}
}

func count(field *int) parser {
	return func(v string) error {
		n, err := strconv.ParseUint(v, 10, 30)
		if *field = int(n); err != nil {
			return fmt.Errorf("%s is not a whole number, 0 or more", text.Quote(v))
		}
		return nil
	}
}

// size reads bytes, with a unit or without. K and KiB are 1024, and kB is 1000.
// The word none is 0.
func size(field *int64) parser {
	return func(v string) error {
		lower := strings.ToLower(strings.Join(strings.Fields(v), ""))
		if *field = 0; lower == "none" {
			return nil
		}
		unit := strings.TrimLeft(lower, "0123456789.")
		n, err := strconv.ParseFloat(strings.TrimSuffix(lower, unit), 64)
		if unit != "" && unit != "b" {
			power := strings.IndexByte("kmgt", unit[0]) + 1
			base := map[string]float64{"": 1024, "ib": 1024, "b": 1000}[unit[1:]]
			for n *= float64(min(power, 1)); power > 0; power-- {
				n *= base
			}
		}
		if err != nil || n < 1 || n > 1<<60 {
			return fmt.Errorf("%s is not a size such as 64KiB, 500MB or 2GiB, or none", text.Quote(v))
		}
		*field = int64(n)
		return nil
	}
}

func timetable(field *proto.Timetable) parser {
	return func(v string) (err error) {
		if *field = nil; !strings.EqualFold(v, "always") {
			*field, err = proto.ParseTimetable(v)
		}
		return err
	}
}

func timeZone(field **time.Location) parser {
	return func(v string) (err error) {
		*field, err = zone.Load(v)
		return err
	}
}

// proxyURL does not quote the value, which may hold a password.
func proxyURL(field *string) parser {
	return func(v string) error {
		if *field = v; v == "" || strings.EqualFold(v, "none") {
			*field = strings.ToLower(v)
			return nil
		}
		if u, err := url.Parse(v); err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
			return errors.New("must be http://HOST:PORT, https://HOST:PORT or none")
		}
		return nil
	}
}

// words reads a list, separated by commas or spaces.
func words(field *[]string) parser {
	return func(v string) error {
		*field = nil
		for name := range strings.FieldsSeq(strings.ReplaceAll(v, ",", " ")) {
			if !slices.Contains(*field, name) {
				*field = append(*field, name)
			}
		}
		return nil
	}
}

// names is words in lower case.
func names(field *[]string) parser {
	return func(v string) error { return words(field)(strings.ToLower(v)) }
}

func choices(field *[]string, allowed ...string) parser {
	return func(v string) error {
		err := names(field)(v)
		for i := 0; i < len(*field) && err == nil; i++ {
			err = choice(&(*field)[i], allowed...)((*field)[i])
		}
		return err
	}
}

func duration(field *time.Duration, low, high time.Duration) parser {
	return func(v string) error {
		d, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(v), "")))
		if err != nil {
			return fmt.Errorf("%s is not a duration such as 90s, 30m or 1h30m", text.Quote(v))
		}
		if *field = d; d < low || d > high {
			return fmt.Errorf("%v is not between %v and %v", d, low, high)
		}
		return nil
	}
}

// brokerURL stores tcp://host:port or tls://host:port, or "" for the word off.
// Its errors do not quote the value, which may hold a password.
func brokerURL(field *string, off string) parser {
	return func(v string) error {
		if *field = ""; strings.EqualFold(v, off) {
			return nil
		}
		u, err := url.Parse(v)
		if err != nil || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" {
			return errors.New("must be tcp://HOST:PORT, tls://HOST:PORT or " + off)
		}
		if u.User != nil {
			return errors.New("must not hold credentials: they have their own settings")
		}
		port := "1883"
		switch u.Scheme {
		case "tcp", "mqtt":
			u.Scheme = "tcp"
		case "tls", "ssl", "mqtts":
			u.Scheme, port = "tls", "8883"
		default:
			return fmt.Errorf("the scheme must be tcp or tls, not %s", text.Quote(u.Scheme))
		}
		if u.Port() == "" {
			u.Host = strings.TrimSuffix(u.Host, ":") + ":" + port
		} else if n, err := strconv.ParseUint(u.Port(), 10, 16); err != nil || n == 0 {
			return errors.New("the port must be from 1 to 65535")
		}
		*field = u.Scheme + "://" + u.Host
		return nil
	}
}

func c8yLink(c *C8y) parser {
	return func(v string) error {
		if c.Bridge = strings.EqualFold(v, "bridge"); c.Bridge || strings.EqualFold(v, "none") {
			v = "off"
		}
		if err := brokerURL(&c.Tenant.URL, "off")(v); err != nil {
			return fmt.Errorf("unless it is bridge, it %w", err)
		}
		return nil
	}
}

// fleetURLs does not quote the value, which may hold a password.
func fleetURLs(field *[]string) parser {
	return func(v string) error {
		if strings.EqualFold(v, "off") || strings.EqualFold(v, "none") {
			v = ""
		}
		err := words(field)(v)
		for i, word := range *field {
			u, invalid := url.Parse(strings.TrimRight(word, "/"))
			if invalid != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" || u.User != nil ||
				u.Path == "" || strings.ContainsAny(word, "?#") || strings.Contains(u.Path, "/controller/v1") {
				return errors.New("must be off, or https://HOST/TENANT with no credentials and nothing after the tenant")
			}
			(*field)[i] = u.String()
		}
		return err
	}
}

// origin stores scheme://host. A bare host means https.
func origin(field *string) parser {
	return func(v string) error {
		if *field = ""; v == "" {
			return nil
		} else if !strings.Contains(v, "://") {
			v = "https://" + v
		}
		u, err := url.Parse(v)
		if err != nil || u.Hostname() == "" || u.User != nil || u.Scheme != "https" && u.Scheme != "http" {
			return errors.New("must be https://HOST, with no credentials")
		}
		*field = u.Scheme + "://" + u.Host
		return nil
	}
}

// command splits a command into words. Quotes keep a word whole; nothing else
// of a shell applies.
func command(field *[]string) parser {
	return func(v string) error {
		*field = nil
		var current []rune
		var quote rune
		for _, r := range v + " " {
			switch {
			case quote != 0 && r == quote:
				quote = 0
			case quote == 0 && (r == '"' || r == '\''):
				quote, current = r, append([]rune{}, current...)
			case quote != 0 || !unicode.IsSpace(r):
				current = append(current, r)
			case current != nil:
				*field, current = append(*field, string(current)), nil
			}
		}
		if quote != 0 {
			return errors.New("a quote is not closed")
		}
		return nil
	}
}
