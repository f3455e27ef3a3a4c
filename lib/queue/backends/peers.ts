import { MissingPeer, UnsupportedBullMq } from '../errors'

// The optional peers. Each `require` names its package and stands in a `try` of its own:
// a bundler then includes the package if it is installed, and does not fail if it is not.

const earliest = { bullmq: '6.7', ioredis: '5', pg: '8.10' }

type Loaded = { module: any, version: string } | { cause: unknown }

function check (name: keyof typeof earliest, toInstall: string, loaded: Loaded): any {
  if ('cause' in loaded) throw Object.assign(new MissingPeer(name, earliest[name], 'it could not be loaded', toInstall), loaded)
  if (loaded.version.localeCompare(earliest[name], 'en', { numeric: true }) > 0) return loaded.module
  throw new MissingPeer(name, earliest[name], `${loaded.version} is installed`, `${name}@latest`)
}

export function loadBullMq (driver: string): typeof import('bullmq') {
  let loaded: Loaded
  try { loaded = { module: require('bullmq'), version: require('bullmq/package.json').version } } catch (cause) { loaded = { cause } }
  return check('bullmq', `bullmq ${driver}`, loaded)
}

export function loadIoredis (): typeof import('ioredis').Redis {
  let loaded: Loaded
  try { loaded = { module: require('ioredis'), version: require('ioredis/package.json').version } } catch (cause) { loaded = { cause } }
  return check('ioredis', 'bullmq ioredis', loaded).default
}

export function loadPg (): typeof import('pg') {
  let loaded: Loaded
  try { loaded = { module: require('pg'), version: require('pg/package.json').version } } catch (cause) { loaded = { cause } }
  return check('pg', 'bullmq pg', loaded)
}

/** For the methods of BullMQ's that we override, which would otherwise go uncalled in silence. */
export function expectMethods (Class: { prototype: object } | undefined, name: string, methods: string[]): void {
  const missing = methods.find((method) => typeof Object(Class?.prototype)[method] !== 'function')
  if (missing !== undefined) throw new UnsupportedBullMq(`the method ${name}#${missing}`)
}
