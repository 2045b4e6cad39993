/* The second phase of a write: telling the master where a file's stored parcels are. A file has one
 * commit in flight, and bytes are sent again only after a definite refusal. */
#pragma once

struct client;
struct file;

/* If the file has something to commit and no commit under way, returns a reference to it, which
 * must be passed to commit_job. */
struct file *commit_claim(struct file *file);
void commit_job(struct client *client, void *claimed);
