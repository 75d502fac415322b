package runner

import (
	"errors"
	"maps"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
)

// inherited is the list of chapter 03 section 4.4, less LC_*.
var inherited = []string{"PATH", "HOME", "LANG", "TERM", "TMPDIR", "TZ"}

// environment returns what every command gets, given this process's variables.
func environment(parent, extra []string, as *account) ([]string, error) {
	all := map[string]string{}
	env := map[string]string{"PATH": "/usr/local/bin:/usr/bin:/bin"}
	for _, entry := range parent {
		name, value, _ := strings.Cut(entry, "=")
		all[name] = value
		if slices.Contains(inherited, name) || strings.HasPrefix(name, "LC_") {
			env[name] = value
		}
	}
	if as != nil {
		env["HOME"] = as.home
		delete(env, "TMPDIR") // it may be private to this process's user
	}
	for i, entry := range extra {
		name, value, given := strings.Cut(entry, "=")
		if name == "" || strings.ContainsRune(entry, 0) {
			return nil, configError("entry %d of Env must be NAME or NAME=value", i+1)
		}
		if strings.HasPrefix(name, "NL_SECRET_") || name == "NL_AGENT_CREDENTIAL" {
			return nil, configError("Env cannot pass %s to commands", name)
		}
		if !given {
			value, given = all[name]
		}
		if given {
			env[name] = value
		}
	}
	var entries []string
	for _, name := range slices.Sorted(maps.Keys(env)) {
		entries = append(entries, name+"="+env[name])
	}
	return entries, nil
}

// An account is the separate user that commands run as.
type account struct {
	uid, gid int
	home     string
}

func lookupAccount(spec string) (*account, error) {
	if spec == "" {
		return nil, nil
	}
	name, group, _ := strings.Cut(spec, ":")
	u, err := user.Lookup(name)
	if err != nil {
		if u, err = user.LookupId(name); err != nil {
			u = &user.User{Uid: name, Gid: name, HomeDir: "/"}
		}
	}
	if group == "" {
		group = u.Gid
	}
	uid, uidErr := strconv.ParseUint(u.Uid, 10, 31)
	gid, gidErr := strconv.ParseUint(group, 10, 31)
	switch {
	case uidErr != nil || gidErr != nil:
		return nil, errors.New("give an existing name, a uid or uid:gid")
	case uid == 0:
		return nil, errors.New("root is not separate from the provider")
	case os.Geteuid() != 0:
		return nil, errors.New("only root can change user")
	}
	return &account{int(uid), int(gid), u.HomeDir}, nil
}

// give makes f the account's, if there is one.
func (a *account) give(f *os.File) error {
	if a == nil {
		return nil
	}
	return f.Chown(a.uid, a.gid)
}
