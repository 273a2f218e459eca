import {all} from '../lib/api.js';
import {importButton} from '../lib/csv.js';
import {owners} from '../lib/fields.js';
import {choices, named, presence, presences, time} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {heading, link} from '../lib/parts.js';
import {may, sees} from '../lib/session.js';

// unitFilters are those of each grid of units or claims.
export async function unitFilters() {
  const [oems, businessUsers] = await Promise.all([owners('oem'), all('/business-users', {sort: 'name'})]);
  return [
    {name: 'presence', label: 'Online or not', choices: choices(presences)},
    oems.length > 1 && {name: 'oemId', label: 'Any OEM', choices: named(oems)},
    businessUsers.length > 0 && {name: 'businessUserId', label: 'Any business user', choices: named(businessUsers)},
  ];
}

// A provider may not see a unit's page.
export const unitLink = row => (sees.oem ? link(`units/${row.unitId}`, row.unit) : row.unit);

export const claimColumn = {label: 'Claim', sort: 'name', cell: c => link(`claims/${c.id}`, c.name)};
export const unitColumn = {label: 'Unit', sort: 'unit', cell: unitLink};

export const claimColumns = [
  claimColumn,
  unitColumn,
  sees.provider && {label: 'OEM', cell: c => c.oem},
  {label: 'Business user', cell: c => c.businessUser},
  {label: 'Presence', cell: presence},
  {label: 'Last seen', sort: 'lastSeen', cell: c => time(c.lastSeen, 'Never')},
];

export const claims = async () => [
  heading({
    title: 'Claims', about: 'A claim is one use of a unit, such as its driver’s. Services are given to claims.',
    actions: may.oem && importButton('claims'),
  }),
  grid({
    path: '/claims', csv: '/claims.csv', search: 'Search claims and units', filters: await unitFilters(), columns: claimColumns,
    nothing: 'There is no claim yet. Each unit gets one when it enrols.',
  }),
];
