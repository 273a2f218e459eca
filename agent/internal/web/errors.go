package web

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// Error is a failure to get the response that was wanted. It is safe to log.
type Error struct {
	Host string
	// Status is that of the response. If it is 0, Err says what went wrong.
	Status int
	Err    error
	// Temporary says that the same request may work later.
	Temporary bool
	// RetryAfter is the pause that the server asked for, or 0. The caller caps it.
	RetryAfter time.Duration
}

func (e *Error) Error() string {
	if e.Status != 0 {
		// The server's own status text may echo the request.
		return strings.TrimSpace(fmt.Sprintf("%s answered %d %s", e.Host, e.Status, http.StatusText(e.Status)))
	}
	return e.Host + ": " + e.Err.Error()
}

func (e *Error) Unwrap() error { return e.Err }

// StatusError describes a response whose status the caller cannot use.
func StatusError(response *http.Response) *Error {
	e := &Error{Host: response.Request.URL.Host, Status: response.StatusCode}
	switch e.Status {
	case http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests:
		e.Temporary = true
	case http.StatusNotImplemented, http.StatusHTTPVersionNotSupported:
	case http.StatusProxyAuthRequired:
		e.Host = "the proxy for " + e.Host
	default:
		e.Temporary = e.Status/100 == 5
	}
	if e.Temporary {
		e.RetryAfter = retryAfter(response.Header, time.Now())
	}
	return e
}

// retryAfter returns the pause that Retry-After or X-ACE-BackOff asks for, or 0.
// A date is measured from the server's own Date, since the device's clock may be
// wrong, and from now only if there is none. The caller caps the result.
func retryAfter(header http.Header, now time.Time) time.Duration {
	if date, err := http.ParseTime(header.Get("Date")); err == nil {
		now = date
	}
	for _, key := range [...]string{"Retry-After", "X-ACE-BackOff"} {
		value := strings.TrimSpace(header.Get(key))
		whole, _, _ := strings.Cut(value, ".")
		// Too large a number comes back as the largest, which is what is wanted.
		if seconds, _ := strconv.ParseUint(whole, 10, 31); seconds > 0 {
			return time.Duration(seconds) * time.Second
		}
		if date, err := http.ParseTime(value); err == nil && date.After(now) {
			return date.Sub(now)
		}
	}
	return 0
}

// connectionError describes a failed connection. Each failure is temporary, except a refusal in TLS.
func connectionError(name string, err error) error {
	e := &Error{Host: name, Err: err, Temporary: true}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		e.Err, e.Temporary = validityError(invalid.Cert, time.Now()), false
	} else if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		e.Temporary = false
	} else if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		e.Temporary = false
	} else if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" {
		// The type of an alert is not exported. Other alerts mean damage in transit, or a server in trouble.
		alert := op.Err.Error()
		e.Temporary = !strings.Contains(alert, "certificate") && !strings.Contains(alert, "handshake") && !strings.Contains(alert, "version")
	} else if isEOF(err) {
		e.Err = ErrClosedEarly
	}
	return e
}

func isEOF(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// ErrClosedEarly says that a response stopped before its end.
var ErrClosedEarly = errors.New("the connection was closed early")

func validityError(cert *x509.Certificate, now time.Time) error {
	what, when := "expired at", cert.NotAfter
	if now.Before(cert.NotBefore) {
		what, when = "is not valid until", cert.NotBefore
	}
	return fmt.Errorf("its certificate %s %s, and the device's time is %s", what, when.UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
}
