version: "2"
run:
  build-tags: [system, peers, qemu, limits]
linters:
  default: standard
  enable:
    - bodyclose
    - errorlint
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - wastedassign
  settings:
    misspell:
      ignore-rules: [mosquitto]
    errcheck:
      # Closing what was only read cannot lose data. Written files are synced first.
      exclude-functions:
        - (io.Closer).Close
        - (io.ReadCloser).Close
        - (*os.File).Close
        - (sm-agent/internal/durable.File).Close
        - (*os.Root).Close
        - (net.Conn).Close
        - (*net.conn).Close
        - (net.Listener).Close
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
formatters:
  enable:
    - gofmt
