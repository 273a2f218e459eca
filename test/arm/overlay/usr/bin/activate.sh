#!/bin/sh
echo "activating: $SM_APP_ACTION $SM_APP_VERSION" >/dev/console
