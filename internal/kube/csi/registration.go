package csi

import (
	"context"
	"fmt"
	"sync/atomic"

	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

// registrar answers the kubelet, which finds its socket in the plugin registry's directory.
type registrar struct {
	registration.UnimplementedRegistrationServer
	// endpoint is the node service's socket, as the kubelet sees it.
	endpoint string
	// A refusal ends the plugin, whose restart is a fresh attempt.
	refusals chan<- error
	found    atomic.Bool
}

func (r *registrar) GetInfo(context.Context, *registration.InfoRequest) (*registration.PluginInfo, error) {
	r.found.Store(true)
	return &registration.PluginInfo{
		Type: registration.CSIPlugin, Name: names.Driver, Endpoint: r.endpoint, SupportedVersions: []string{"1.0.0"},
	}, nil
}

func (r *registrar) NotifyRegistrationStatus(
	_ context.Context, status *registration.RegistrationStatus,
) (*registration.RegistrationStatusResponse, error) {
	if !status.GetPluginRegistered() {
		select {
		case r.refusals <- fmt.Errorf("the kubelet refused the plugin: %s", status.GetError()):
		default:
		}
	}
	return &registration.RegistrationStatusResponse{}, nil
}
