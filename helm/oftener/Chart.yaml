apiVersion: v2
name: oftener
description: How often did a key occur, and which keys occur most? A frequency-estimation service in fixed memory.
type: application
version: 0.2.0
appVersion: 0.2.0
# For native sidecars.
kubeVersion: ">=1.29.0-0"
