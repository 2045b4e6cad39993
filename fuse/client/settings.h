/* For those who need `struct client_settings` and nothing else of the client. */
#pragma once

#include "fuse/client/core/settings.h"
