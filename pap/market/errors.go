package market

import (
	"fmt"

	"github.com/agentproto/agentproto/pap"
	"github.com/agentproto/agentproto/pap/internal/fault"
	"github.com/agentproto/agentproto/pap/internal/vocab"
)

// The codes that this package adds to those of package pap.
const (
	ErrNotFound    pap.Code = "NotFound"             // no such advertisement or peer
	ErrPeerExists  pap.Code = "PeerExists"           // the peer is already a member, or suspended
	ErrVouch       pap.Code = "InvalidVouch"         // for another peer, repeated, or the peer's own
	ErrFewVouches  pap.Code = "InsufficientVouches"  // section 10.7.2
	ErrVouchBudget pap.Code = "VouchBudgetExceeded"  // section 10.7.3
	ErrProbation   pap.Code = "PeerProbationary"     // the voucher is on probation
	ErrVoucherAge  pap.Code = "PeerTooYoung"         // the voucher is under the minimum age
	ErrVouchPaths  pap.Code = "TrustPathsNotDiverse" // one peer stands behind every voucher
)

func storeError(err error) error { return fault.Wrap(pap.ErrUnavailable, "market store", err) }

// remoteError is a refusal that another registry reported.
func remoteError(code pap.Code, text string) error {
	if !vocab.IsTerm("pap:" + string(code)) {
		code = pap.ErrRejected
	}
	return &pap.Error{Code: code, Detail: fmt.Sprintf("%.300q", text), Remote: true}
}
