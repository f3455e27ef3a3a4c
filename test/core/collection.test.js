'use strict'

const { test } = require('tap')
const fc = require('fast-check')
const { DeferredCallback, DeferredCallbackCollection } = require('fastify-defer')
const { nextTurn } = require('../helpers/app')

test('a collection works alone, runs in order and runs nothing twice', async (t) => {
  const ran = []
  const collection = new DeferredCallbackCollection()
  t.equal(collection.first(), undefined)
  const first = collection.add(async ({ outcome, signal }) => {
    await nextTurn()
    ran.push({ name: 'first', ok: outcome.ok, aborted: signal.aborted })
  })
  collection.add(() => ran.push('second'))

  t.type(first, DeferredCallback)
  t.equal(collection.first(), first)
  t.equal(first.then, undefined, 'a callback is not a thenable')
  await collection.invoke()
  await collection.invoke()
  t.strictSame(ran, [{ name: 'first', ok: true, aborted: false }, 'second'])
  t.equal(collection.size, 0)
})

test('every form of add sets the name and always', async (t) => {
  const collection = new DeferredCallbackCollection()
  const fn = () => {}
  const read = (callback) => ({ name: callback.callbackName, always: callback.isAlways })
  t.strictSame(read(collection.add(fn)), { name: undefined, always: false })
  t.strictSame(read(collection.add(fn, 'a')), { name: 'a', always: false })
  t.strictSame(read(collection.add(fn, null, true)), { name: undefined, always: true })
  t.strictSame(read(collection.add(fn, { name: 'b', always: true })), { name: 'b', always: true })
  t.strictSame(read(collection.add(fn, { name: null, timeout: undefined })), { name: undefined, always: false })
  t.strictSame(read(collection.add(fn).name('c').always()), { name: 'c', always: true })
  t.strictSame(read(collection.add(fn, '', true).always(false)), { name: '', always: false })
  t.strictSame(read(new DeferredCallback(fn).name('loose')), { name: 'loose', always: false })
  t.throws(() => { collection.first().isAlways = true }, TypeError)
})

test('the last callback of a name stays, in its own place', async (t) => {
  for (const name of ['a', '', '__proto__', 'constructor']) {
    const ran = []
    const collection = new DeferredCallbackCollection()
    collection.add(() => ran.push('a1'), name)
    collection.add(() => ran.push('b'))
    collection.add(() => ran.push('a2'), name)
    t.equal(collection.size, 2)
    await collection.invoke()
    t.strictSame(ran, ['b', 'a2'])
  }
})

test('a callback can forget, cancel and add others', async (t) => {
  const ran = []
  const collection = new DeferredCallbackCollection()
  const first = collection.add(() => {
    first.cancel()
    collection.forget('forgotten')
    cancelled.cancel()
    collection.add(() => ran.push('nested'), 'first')
    ran.push('first')
  }, 'first')
  collection.add(() => ran.push('forgotten'), 'forgotten')
  const cancelled = collection.add(() => ran.push('cancelled'))
  await collection.invoke()
  t.strictSame(ran, ['first', 'nested'])
})

test('two invocations at once share the callbacks', async (t) => {
  const ran = []
  const collection = new DeferredCallbackCollection()
  for (const id of [1, 2, 3]) collection.add(async () => ran.push(id))
  await Promise.all([collection.invoke(), collection.invoke()])
  t.strictSame(ran, [1, 2, 3])
})

test('a predicate that throws loses nothing, and one that cancels is obeyed', async (t) => {
  const ran = []
  const collection = new DeferredCallbackCollection()
  collection.add(() => ran.push('a'))
  await t.rejects(collection.invokeWhen(() => { throw new Error('undecided') }), { message: 'undecided' })
  t.equal(collection.size, 1)
  await collection.invokeWhen((callback) => {
    callback.cancel()
    return true
  })
  t.strictSame(ran, [])
  t.equal(collection.size, 0)
})

test('a failure goes to standard error and the rest run', async (t) => {
  const written = t.capture(console, 'error')
  const collection = new DeferredCallbackCollection()
  let ran = false
  collection.add(() => { throw new Error('boom') }, 'broken')
  collection.add(() => { ran = true })
  await collection.invoke()
  t.ok(ran)
  t.match(written.args(), [['%s', '[error]', { err: { message: 'boom' }, callback: 'broken' }]])
})

const haveSameItems = (a, b) => a.length === b.length && a.every((item, at) => item === b[at])

test('a collection behaves like a plain list under any sequence of operations', async (t) => {
  const name = fc.constantFrom('a', 'b', 'c')
  const operation = fc.oneof(
    { weight: 5, arbitrary: fc.record({ op: fc.constant('add'), name: fc.option(name), always: fc.boolean() }) },
    fc.record({ op: fc.constant('forget'), name }),
    fc.record({ op: fc.constantFrom('cancel', 'rename', 'always'), target: fc.nat(), name }),
    fc.record({ op: fc.constant('invoke'), ok: fc.boolean() })
  )

  let callbacksRun = 0
  await fc.assert(fc.asyncProperty(fc.array(operation, { maxLength: 40, size: 'max' }), async (operations) => {
    const collection = new DeferredCallbackCollection()
    const all = []
    const ran = []
    const expected = []
    let waiting = []
    const isReplaced = (entry, at) => {
      return entry.name !== null && waiting.slice(at + 1).some((later) => later.name === entry.name)
    }
    const effective = () => waiting.filter((entry, at) => !isReplaced(entry, at))

    for (const { op, name, always, target, ok } of operations) {
      const entry = all[target % all.length]
      if (op === 'add') {
        const added = { name, always, callback: collection.add(() => ran.push(added), name, always) }
        all.push(added)
        waiting.push(added)
      } else if (op === 'forget') {
        collection.forget(name)
        waiting = waiting.filter((other) => other.name !== name)
      } else if (op === 'invoke') {
        await collection.invokeWhen((callback) => ok || callback.isAlways)
        expected.push(...effective().filter((other) => ok || other.always))
        waiting = []
      } else if (entry && op === 'cancel') {
        entry.callback.cancel()
        waiting = waiting.filter((other) => other !== entry)
      } else if (entry && op === 'rename') {
        entry.name = name
        entry.callback.name(name)
      } else if (entry) {
        entry.always = true
        entry.callback.always(true)
      }

      const callbacks = effective().map((other) => other.callback)
      if (!haveSameItems([...collection], callbacks)) return false
      if (!haveSameItems(ran, expected)) return false
      if (collection.size !== callbacks.length) return false
      if (collection.first() !== callbacks[0]) return false
    }
    callbacksRun += ran.length
  }), { seed: 2026, numRuns: 500 })
  t.ok(callbacksRun > 1000, `${callbacksRun} callbacks ran as the model said`)
})

test("an invokeWhen predicate in Laravel's spelling is refused, and loses nothing", async (t) => {
  const collection = new DeferredCallbackCollection()
  collection.add(() => t.fail('must not run'))
  const refusal = { code: 'FST_DEFER_INVALID_ARGUMENT', message: /isAlways/ }
  await t.rejects(collection.invokeWhen((callback) => callback.always), refusal)
  t.equal(collection.size, 1)
})

test('a collection is no instance of a subclass', async (t) => {
  class Subclass extends DeferredCallbackCollection {}
  t.notOk(new DeferredCallbackCollection() instanceof Subclass)
})
