/* The process's limit on open files. */
#pragma once

/* Raises it to the most that is allowed. A service or a login starts with 1,024. */
void file_limit_raise(void);
