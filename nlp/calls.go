package nlp

import "context"

func call[Reply Payload](ctx context.Context, c *Client, request Payload) (Reply, error) {
	p, err := c.Do(ctx, request)
	reply, ok := p.(Reply)
	if err == nil && !ok {
		err = Errorf(ErrMalformed, "the transport returned a %T", p)
	}
	return reply, err
}

func (c *Client) act(ctx context.Context, request Payload) (*ActionResponse, error) {
	response, err := call[*ActionResponse](ctx, c, request)
	if err != nil {
		return nil, err
	}
	return response, response.Err()
}

// Execute performs an action. If the provider refused it, or it failed or timed
// out, Execute returns both the response, which may hold output, and its [*Error].
func (c *Client) Execute(ctx context.Context, action Action) (*ActionResponse, error) {
	return c.act(ctx, &ActionRequest{Action: action})
}

// ExecuteDelegated is [Client.Execute] under a delegation that was made to this agent.
func (c *Client) ExecuteDelegated(ctx context.Context, token DelegationResponse, action Action) (*ActionResponse, error) {
	if token.TokenID == "" {
		return nil, missing("token_id")
	}
	return c.act(ctx, &ActionRequest{Action: action, DelegationTokenID: token.TokenID, BindingKey: token.BindingKey})
}

// CheckAccess reports, as [Client.Execute] would, whether the agent may use a secret.
func (c *Client) CheckAccess(ctx context.Context, check AccessCheck) (*ActionResponse, error) {
	return c.act(ctx, &check)
}

// Secrets lists the names of the secrets that the agent may use.
func (c *Client) Secrets(ctx context.Context, query SecretQuery) (*SecretList, error) {
	return call[*SecretList](ctx, c, &query)
}

// Register creates an agent instance. It needs an administrator's credential.
// If the reply is lost the error is [ErrReplay]: the instance exists, but its
// credential is not shown again.
func (c *Client) Register(ctx context.Context, request AgentRegister) (*AgentRegisterAck, error) {
	return call[*AgentRegisterAck](ctx, c, &request)
}

// Agent returns the identity document of an instance, or with "" the caller's own.
func (c *Client) Agent(ctx context.Context, instanceID string) (*AgentIdentity, error) {
	if instanceID == "" {
		instanceID = c.cfg.Agent.InstanceID
	}
	return call[*AgentIdentity](ctx, c, &AgentGet{InstanceID: instanceID})
}

// Delegate creates a delegation token.
func (c *Client) Delegate(ctx context.Context, request DelegationRequest) (*DelegationResponse, error) {
	return call[*DelegationResponse](ctx, c, &request)
}

// RevokeDelegation withdraws a token and all that derive from it.
func (c *Client) RevokeDelegation(ctx context.Context, request DelegationRevoke) (*DelegationRevokeAck, error) {
	return call[*DelegationRevokeAck](ctx, c, &request)
}

// Revoke revokes an agent or a grant. It needs an administrator's credential.
func (c *Client) Revoke(ctx context.Context, request RevocationRequest) (*RevocationResponse, error) {
	return call[*RevocationResponse](ctx, c, &request)
}

// QueryAudit returns one page of the audit log. It needs an administrator's credential.
func (c *Client) QueryAudit(ctx context.Context, query AuditQuery) (*AuditPage, error) {
	return call[*AuditPage](ctx, c, &query)
}

// Rotations polls for rotations of the secrets that the agent may use.
func (c *Client) Rotations(ctx context.Context, query RotationQuery) (*RotationList, error) {
	return call[*RotationList](ctx, c, &query)
}

// Discover returns the provider's discovery document.
func (c *Client) Discover(ctx context.Context) (*Discovery, error) {
	return call[*Discovery](ctx, c, &DiscoveryRequest{})
}
