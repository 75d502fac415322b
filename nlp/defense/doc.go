// Package defense refuses actions that would expose secrets, before they run,
// as chapter 04 of the Never-Leak Protocol describes.
//
//	interceptor, err := defense.NewInterceptor(defense.Config{File: "rules.json"})
//	findings, err := interceptor.Check(ctx, instanceID, &action)
//	if err != nil {
//		return err // an *nlp.Error that tells the agent what to do instead
//	}
//
// The standard rules are always on. They see a command as the shell will, so
// "v'a'ult get KEY" is refused and "git commit -m 'drop vault get'" is not. A
// [Policy] adds your own rules and an allowlist.
//
// Deny rules stop mistakes and the known tricks. No list of them stops a
// determined agent, which can run a program that they cannot read. Against one,
// use an allowlist, and run commands as another user.
//
// The provider checks every action. Use the package directly when you put your
// own back end behind an NL transport. A bad config or policy gives an error
// that matches nlp.ErrConfig.
package defense
