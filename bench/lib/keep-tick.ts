import { executionAsyncResource } from 'node:async_hooks'

// A full collection at a moment when no `process.nextTick` is queued frees the hidden class of its tick objects, and V8
// then builds them on a slow path for good. That befalls any variant by chance, and costs it a third. Keep one alive.
export const tickObjects: object[] = []
process.nextTick(() => tickObjects.push(executionAsyncResource()))
