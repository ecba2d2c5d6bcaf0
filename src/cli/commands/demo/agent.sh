#!/bin/sh
# An agent for the demo. A file named crash, hang or handoff in its folder makes it do that.

gt mail check --inject > received
step=0
while :; do
    step=$((step + 1))
    echo "working on step $step"
    if rm crash 2> /dev/null; then
        echo "fatal: out of cheese"
        sleep 0.5
        exit 3
    elif rm hang 2> /dev/null; then
        sleep 600
    elif rm handoff 2> /dev/null; then
        gt handoff -s "context is nearly full" -m "Carry on from step $step."
    fi
    sleep 0.2
done
