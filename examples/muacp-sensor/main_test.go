package main

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// The test binary is also the program, so that the sensor is a process of its own.
func TestMain(m *testing.M) {
	if os.Getenv("MUACP_SENSOR_MAIN") != "" {
		main()
	}
	os.Exit(m.Run())
}

func runHere(t *testing.T, args ...string) (status int, output string) {
	var out strings.Builder
	return run(t.Context(), args, &out, &out), out.String()
}

func startSensor(t *testing.T, program string, args ...string) (address string) {
	cmd := exec.CommandContext(t.Context(), program, append([]string{"sensor", "-listen", "127.0.0.1:0"}, args...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "MUACP_SENSOR_MAIN=1"), t.Output()
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_, _ = io.Copy(io.Discard, stdout)
		_ = cmd.Wait() // it was killed
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(strings.TrimPrefix(line, "listening on"))
}

func TestGatewayAndSensor(t *testing.T) {
	program, err := os.Executable()
	require.NoError(t, err)
	t.Chdir(t.TempDir())
	for _, name := range []string{"sensor", "gateway", "stranger"} {
		status, output := runHere(t, "keygen", name)
		require.Zero(t, status, output)
	}
	key, err := os.ReadFile("gateway.key")
	require.NoError(t, err)
	status, _ := runHere(t, "keygen", "gateway")
	require.Equal(t, 1, status, "a key is never overwritten")
	require.NoError(t, os.WriteFile("gateway.key", []byte("\ufeff"+strings.ReplaceAll(string(key), "\n", "\r\n")), 0o600))
	address := startSensor(t, program)

	status, output := runHere(t, "gateway", "-sensor", address, "-interval", "20ms", "-count", "3", "-when", "celsius < 20")
	require.Zero(t, status, output)
	require.Regexp(t, `^PING .*\nASK temperature: .*\nTELL interval: 20ms\n`, output)
	readings := regexp.MustCompile(`OBSERVE temperature: (\S+)`).FindAllStringSubmatch(output, -1)
	require.Len(t, readings, 3)
	for _, r := range readings {
		celsius, err := strconv.ParseFloat(r[1], 64)
		require.NoError(t, err)
		require.Less(t, celsius, 20.0)
	}

	for flag, want := range map[string]string{
		"-key=stranger.key": "unknown credential", "-peer=stranger.cred": "unknown credential", "-key=sensor.cred": "no PEM private key",
		"-interval=1ms": "ERR_MALFORMED", "-when=warm": "ERR_UNSUPPORTED_TLV",
	} {
		status, output := runHere(t, "gateway", "-sensor", address, flag)
		require.Equal(t, 1, status, flag)
		require.Contains(t, output, want)
	}
}

func TestKeyFileLineEnds(t *testing.T) {
	t.Chdir(t.TempDir())
	status, output := runHere(t, "keygen", "own")
	require.Zero(t, status, output)
	key, err := os.ReadFile("own.key")
	require.NoError(t, err)
	want, err := loadIdentity("own.key")
	require.NoError(t, err)
	for _, end := range []string{"\r\n", "\r"} {
		require.NoError(t, os.WriteFile("saved.key", []byte(strings.ReplaceAll(string(key), "\n", end)), 0o600))
		got, err := loadIdentity("saved.key")
		require.NoError(t, err)
		require.Equal(t, want.Credential.Bytes(), got.Credential.Bytes())
	}
}

func TestUsage(t *testing.T) {
	for args, want := range map[string]int{"": 2, "-h": 0, "sensor -h": 0, "other": 2, "keygen": 2, "gateway extra": 2} {
		status, output := runHere(t, strings.Fields(args)...)
		require.Equal(t, want, status, args)
		require.Contains(t, output, "usage: muacp-sensor")
	}
}
