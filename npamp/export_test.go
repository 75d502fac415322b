package npamp

// Secrets returns the memory that holds the secrets behind each direction.
func (a *Association) Secrets() (send, receive []byte) {
	a.opener.mu.Lock()
	defer a.opener.mu.Unlock()
	a.sender.mu.Lock()
	defer a.sender.mu.Unlock()
	return a.sender.root.Secret, a.opener.root.Secret
}
