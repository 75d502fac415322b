// Package detect scores what agents do and responds to attacks, as chapter 06
// of the Never-Leak Protocol describes.
//
//	d, err := detect.NewDetector(detect.Config{Enforce: true})
//	activity := detect.Activity{Subject: instanceID, AgentURI: uri, Command: command}
//	err = d.Record(ctx, activity, findings...) // what package defense found
//	err = d.Admit(ctx, instanceID, action)     // may the agent still act?
//	err = d.Observe(ctx, activity, outcome)    // after the action
//
// Each [Finding] becomes an [Incident] in a hash-chained log, and adds to a
// score that decays. The score sets the agent's [Level]: rate-limited,
// restricted or barred.
//
// The provider does all this for every action. Use the package directly when
// you put your own back end behind an NL transport. A bad config or argument
// gives an error that matches nlp.ErrConfig, and a failing store one that
// matches nlp.ErrUnavailable.
package detect
