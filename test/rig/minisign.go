package rig

// Signer is a key pair of the real minisign command.
type Signer struct {
	// PublicKeyFile is fit for trust-keys.
	PublicKeyFile string
	SecretKeyFile string

	t T
}

// NewSigner returns a new key pair, which has no password.
func NewSigner(t T) *Signer {
	t.Helper()
	dir := Dir(t)
	s := &Signer{PublicKeyFile: dir + "/minisign.pub", t: t, SecretKeyFile: dir + "/minisign.key"}
	Must(t, "minisign", "-G", "-W", "-p", s.PublicKeyFile, "-s", s.SecretKeyFile)
	return s
}

// Sign writes path+".minisig".
func (s *Signer) Sign(path string) {
	s.t.Helper()
	Must(s.t, "minisign", "-S", "-s", s.SecretKeyFile, "-m", path)
}

// Signature returns the text of a signature of content.
func (s *Signer) Signature(content string) string {
	s.t.Helper()
	path := Dir(s.t) + "/file"
	WriteFile(s.t, path, content, 0o644)
	s.Sign(path)
	return ReadFile(s.t, path+".minisig")
}
