/* Stacks to run on, and switching between them and the scheduler's. */
#pragma once

struct stack;

/* Its first stack_enter calls `body`, which does not return. */
struct stack *stack_new(void (*body)(void));
void stack_free(struct stack *stack);  /* unwinds nothing */
void stack_enter(struct stack *stack); /* from the scheduler; returns at the next stack_leave */
void stack_leave(struct stack *stack);
