/* The thread that carries compaction out. For each layout it
 *
 * 1. adds a sealed chunk that nothing points to,
 * 2. has one chunkserver fill it, and waits until repair has given it all its copies,
 * 3. points at it every extent that still lies in what was copied.
 *
 * Chunks never change, so step 3 is right whatever has happened to the files meanwhile. A crash at
 * any point leaves, at worst, a chunk that is empty or partly live, like any other. */
#pragma once

void *compactor_run(void *argument); /* a struct task_context */
